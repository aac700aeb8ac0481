"""A problem in cvxpy's hands, and the way back to a `Fit`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from popopt import labels
from popopt.compile.programme import Programme
from popopt.errors import InputError
from popopt.runner import Runner
from popopt.solvers.least_miss import least_miss_face, proven_bound
from popopt.solvers.solution import Solution, SolverOptions
from popopt.solvers.variables import Variables
from popopt.solvers.verdict import adopt
from popopt.solvers.whole_problem import WholeProblem
from popopt.synthesis.fit import Fit
from popopt.synthesis.solving import Plan, fit_of

_VISIBLE = 0.01  # a smaller miss, or share of the least, is a solver's tolerance


class CvxpyModel:
    """What `Problem.to_cvxpy` returns. Solve its `problem`, or one of your own from its parts, and call `to_fit`."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._whole = plan, WholeProblem(Programme.of(plan.declared))

    @property
    def variables(self) -> Variables:
        """The weights and the totals, as expressions."""
        return self._whole.model.variables

    @property
    def objective(self) -> Any:
        """The expression of the divergence, the losses that have a weight, and your own terms."""
        return self._whole.objective

    @property
    def miss(self) -> Any:
        """The expression of the weighted miss that comes before the `objective`."""
        return self._whole.miss

    @property
    def constraints(self) -> list[Any]:
        """The hard targets, the bounds, your own constraints, and those that define the residuals."""
        return list(self._whole.model.constraints)

    @property
    def problem(self) -> Any:
        """The `cvxpy.Problem`: the least `objective` under the `constraints`, with the `miss` held at its least."""
        return self._whole.problem

    def to_fit(self, solved: Any = None) -> Fit:
        """The weights of a solved `cvxpy.Problem`, by default `problem`, checked and measured as any fit is."""
        solved = self.problem if solved is None else solved
        model, programme = self._whole.model, self._whole.programme
        if model.own.id not in [variable.id for variable in solved.variables()]:
            raise InputError("that cvxpy problem is not written in this model's variables. Use its own model.")
        if solved.status not in ("optimal", "optimal_inaccurate", "user_limit"):
            raise InputError(f"the cvxpy problem has no weights: its status is {solved.status}. Solve it first.")
        solved.unpack(solved.solution)  # another problem may have left its values in the variables since
        solution = Solution.of(
            programme.compiled,
            model.weights(programme.integer),
            f"cvxpy/{solved.solver_stats.solver_name.lower()}",
            "optimal" if solved.status == "optimal" else "inaccurate",
            iterations=int(solved.solver_stats.num_iters or 0),
            objective=float(solved.value),
        )
        with Runner() as runner:
            solution = adopt(programme, solution, SolverOptions(runner))
        return fit_of(self._plan, _with_least_miss(programme, solution), solved.solver_stats.solve_time or 0.0)


def _with_least_miss(programme: Programme, solution: Solution) -> Solution:
    """A problem of the user's own may have left out the misses that come first."""
    cells = programme.compiled.cells
    miss = float(cells.importance @ (cells.miss(solution.totals) * (cells.priority > 0)))
    if miss < _VISIBLE:
        return solution
    plain = Programme(programme.compiled, None)
    least = proven_bound(plain, least_miss_face(plain))
    notes = solution.warnings
    if miss > least + _VISIBLE * (1 + least):
        notes += (
            f"the weighted miss is {labels.amount(miss)}, where the targets allow {labels.amount(least)}. "
            "To keep it least, add to the constraints of the model's `problem`, or put its `miss` into your objective.",
        )
    return replace(solution, lower_bound=least, warnings=notes)

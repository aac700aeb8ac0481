"""A problem in cvxpy's hands, and the way back to a `Fit`."""

from __future__ import annotations

from typing import Any

from popopt.compile.programme import Programme
from popopt.errors import InputError
from popopt.runner import Runner
from popopt.solvers.solution import Solution, SolverOptions
from popopt.solvers.variables import Variables
from popopt.solvers.verdict import adopt
from popopt.solvers.whole_problem import WholeProblem
from popopt.synthesis.fit import Fit
from popopt.synthesis.solving import Plan, fit_of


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
        if solved.status not in ("optimal", "optimal_inaccurate", "user_limit") or model.x.value is None:
            raise InputError(f"the cvxpy problem has no weights: its status is {solved.status}. Solve it first.")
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
        return fit_of(self._plan, solution, solved.solver_stats.solve_time or 0.0)

"""The solvers by name: what each needs of a problem, and which of the settings it uses."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from popopt import labels
from popopt.compile.cells import Cells
from popopt.compile.programme import Programme
from popopt.errors import InputError, UnsupportedError
from popopt.model.divergences import Entropy, Logit, SquaredShares, has_conjugate
from popopt.solvers import active_set, conic, integer
from popopt.solvers.cvxpy_solvers import PREFIX, TUNED, cvxpy_name, installed
from popopt.solvers.limits import require_few_variables, require_room_for_blocks
from popopt.solvers.newton import solver as newton
from popopt.solvers.solution import Solution, SolverOptions

MOST_FOR_CVXPY, _MOST_FOR_INTEGERS, _MOST_FOR_ACTIVE_SET = 500_000, 20_000_000, 5_000_000  # variables
_AUTOMATIC = ("newton", "highs", "cvxpy")
_OWN_TERMS = "it takes no cvxpy terms or constraints"
_NOT_WHOLE = "it finds no whole weights"


class Solver(NamedTuple):
    solve: Callable[[Programme, SolverOptions], Solution]
    obstacle: Callable[[Programme], str | None]  # why it cannot take a problem, if it cannot


def _has_curved_loss(cells: Cells) -> bool:
    return bool((cells.quadratic + cells.relative + cells.relative_priority).any())


def _newton_obstacle(programme: Programme) -> str | None:
    if programme.terms or programme.constraints:
        return _OWN_TERMS
    if programme.integer:
        return _NOT_WHOLE
    if not has_conjugate(programme.divergence):
        return f"it needs a divergence with a conjugate, which {type(programme.divergence).__name__} lacks"
    return None


def _highs_obstacle(programme: Programme) -> str | None:
    cells = programme.compiled.cells
    if programme.terms or programme.constraints:
        return _OWN_TERMS
    has_two_kinds_of_loss = cells.priority.any() and cells.linear.any()
    if programme.divergence is not None or _has_curved_loss(cells) or has_two_kinds_of_loss:
        return "it minimises one absolute miss, with no divergence"
    return None


def _active_set_obstacle(programme: Programme) -> str | None:
    cells = programme.compiled.cells
    if programme.terms or programme.constraints:
        return _OWN_TERMS
    if programme.integer:
        return _NOT_WHOLE
    if (
        not isinstance(programme.divergence, SquaredShares)
        or (cells.priority + cells.linear + cells.margin + cells.relative + cells.relative_priority).any()
        or cells.side.any()
    ):
        return "it needs QUAD's divergence, and targets that are hard or squared equalities"
    return None


def _conic_obstacle(programme: Programme) -> str | None:
    return _NOT_WHOLE if programme.integer else None


def _osqp_obstacle(programme: Programme) -> str | None:
    if isinstance(programme.divergence, Entropy | Logit):
        return f"it needs a quadratic objective, which {type(programme.divergence).__name__} is not"
    if (programme.compiled.cells.relative + programme.compiled.cells.relative_priority).any():
        return "it needs a quadratic objective, which a Relative loss is not"
    return _conic_obstacle(programme)


SOLVERS = {
    "newton": Solver(newton.solve, _newton_obstacle),
    "highs": Solver(integer.solve, _highs_obstacle),
    "active-set": Solver(active_set.solve, _active_set_obstacle),
    "cvxpy": Solver(conic.solve, lambda programme: None),
    "clarabel": Solver(conic.solve, _conic_obstacle),
    "scs": Solver(conic.solve, _conic_obstacle),
    "osqp": Solver(conic.solve, _osqp_obstacle),
}


def solver_named(name: str) -> Solver:
    """Any other of cvxpy's solvers says for itself what it cannot take."""
    return SOLVERS.get(name, SOLVERS["cvxpy"])


def require_known(name: str) -> None:
    if name in ("auto", *SOLVERS):
        return
    if not isinstance(name, str) or cvxpy_name(name) not in installed():
        known = list(dict.fromkeys(["auto", *SOLVERS, *installed()]))
        raise InputError(
            f"there is no solver {name!r} in popopt, or installed for cvxpy. {labels.suggest(name, known)}"
        )


def choose_solver(name: str, programme: Programme) -> str:
    """The named solver, or for ``auto`` the first that applies. Raises if it cannot take the problem."""
    is_curved = has_conjugate(programme.divergence) or _has_curved_loss(programme.compiled.cells)
    if programme.integer and is_curved:
        raise UnsupportedError("whole weights need a linear objective. Use divergence None or AbsoluteChange().")
    if name.lower() in SOLVERS:
        name = name.lower()
    if name == "auto":
        name = next(name for name in _AUTOMATIC if SOLVERS[name].obstacle(programme) is None)
    if (reason := solver_named(name).obstacle(programme)) is not None:
        raise UnsupportedError(f"the solver {name} cannot take this problem: {reason}. Use solver auto.")
    _require_room(name, programme)
    return name


def _require_room(name: str, programme: Programme) -> None:
    compiled = programme.compiled
    if programme.integer and name == "highs":
        require_few_variables(compiled, _MOST_FOR_INTEGERS, "integer")
    elif name == "active-set":
        require_few_variables(compiled, _MOST_FOR_ACTIVE_SET, "active-set")
    elif name != "newton":
        require_few_variables(compiled, MOST_FOR_CVXPY, "integer" if name == "highs" else "cvxpy")
    require_room_for_blocks(compiled, with_hessians=True)


def unused_options(solver: str, programme: Programme, options: SolverOptions) -> list[str]:
    """The options that were set in vain. ``solver`` is a solution's, since cvxpy picks its own late."""
    unused = [] if solver in ("newton", "highs") or cvxpy_name(options.solver) in conic.TAKE_A_START else ["start"]
    if solver == "active-set":
        unused += ["tolerance"]
    if solver != "highs" and not solver.startswith(PREFIX):
        unused += ["solver_options"]
    if (solver.startswith(PREFIX) and cvxpy_name(solver) not in TUNED) or (solver == "highs" and not programme.integer):
        unused += ["tolerance", "max_iterations"]
    return [name for name in unused if getattr(options, name) is not None]

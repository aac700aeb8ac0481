"""The solvers that cvxpy knows: their names, and their own names for a tolerance and for limits."""

from __future__ import annotations

from typing import Any

from popopt.errors import UnsupportedError
from popopt.solvers.solution import SolverOptions

PREFIX = "cvxpy/"  # before a name that popopt has a solver of its own for
TUNED = ("clarabel", "scs", "osqp")  # they take `tolerance` and `max_iterations`
_TIME_LIMITS = {"clarabel": "time_limit", "highs": "time_limit", "osqp": "time_limit", "scs": "time_limit_secs"}


def installed() -> list[str]:
    import cvxpy as cp

    return [name.lower() for name in cp.installed_solvers()]


def cvxpy_name(solver: str) -> str:
    return solver.lower().removeprefix(PREFIX)


def require_time_limit(solver: str) -> None:
    if cvxpy_name(solver) not in (*_TIME_LIMITS, "scipy", "cvxpy"):
        raise UnsupportedError(
            f"popopt does not know what {solver} calls its time limit. Give that under `solver_options`, and "
            "leave out `time_limit`."
        )


def native_options(solver: str, options: SolverOptions) -> dict[str, Any]:
    """The user's own come last, and so win."""
    native = _accuracy(solver, options)
    if options.time_limit is not None:
        seconds = max(options.seconds_left, 1e-3)  # to some, zero is no limit
        native |= {"scipy_options": {"time_limit": seconds}} if solver == "scipy" else {_TIME_LIMITS[solver]: seconds}
    return native | dict(options.solver_options or {})


def _accuracy(solver: str, options: SolverOptions) -> dict[str, Any]:
    most = options.max_iterations
    if solver == "highs":
        return {"mip_rel_gap": 0.0}
    if solver == "scs":
        tolerance = options.tolerance or 1e-7  # as a first-order method, it would take too long to get closer
        return {"eps_abs": tolerance, "eps_rel": tolerance, "max_iters": most or 200_000}
    tolerance = options.tolerance or 1e-9
    if solver == "osqp":
        return {"eps_abs": tolerance, "eps_rel": tolerance, "max_iter": most or 200_000, "polishing": True}
    if solver == "clarabel":
        return {"tol_gap_abs": tolerance, "tol_gap_rel": tolerance, "tol_feas": tolerance, "max_iter": most or 500}
    return {}

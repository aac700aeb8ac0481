"""Linear and integer programmes that minimise a weighted miss, by HiGHS."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from popopt.errors import InputError, SolverError

# On small integer programmes, these searches cost several times the rest and seldom gain.
QUICK = {
    "presolve": "off", "mip_heuristic_run_rins": False, "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False, "mip_heuristic_run_feasibility_jump": False,
    "mip_detect_symmetry": False,
    "mip_pscost_minreliable": 0,
}  # fmt: skip
_COLUMNS_A_ROW = 8
_PRIMAL = 4  # HiGHS's number for the primal simplex method


def miss_model(
    matrix: Any,
    low: np.ndarray,
    high: np.ndarray,
    weight: np.ndarray,
    least: Any = 0.0,
    most: Any = np.inf,
    integer: bool = False,
    cost: Any = 0.0,
) -> Any:
    """Minimise ``cost . x + weight . (how far matrix @ x is outside [low, high])`` for x in ``[least, most]``.

    A row of infinite weight is a constraint. The first columns of the model are x; then come the shortfall of
    each other row, and then the surplus of each.
    """
    import highspy

    rows, columns = matrix.shape
    soft = np.flatnonzero(np.isfinite(weight))
    slack = scipy.sparse.csc_array((np.ones(len(soft)), (soft, np.arange(len(soft)))), (rows, len(soft)))
    whole = scipy.sparse.hstack([matrix, slack, -slack], "csc")
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = whole.shape
    lp.col_cost_ = np.concatenate([np.broadcast_to(cost, columns), weight[soft], weight[soft]])
    lp.col_lower_ = np.append(np.broadcast_to(least, columns), np.zeros(2 * len(soft)))
    lp.col_upper_ = np.append(np.broadcast_to(most, columns), np.full(2 * len(soft), np.inf))
    lp.row_lower_, lp.row_upper_ = np.asarray(low, float), np.asarray(high, float)
    lp.a_matrix_.start_ = whole.indptr
    lp.a_matrix_.index_ = whole.indices
    lp.a_matrix_.value_ = whole.data.astype(float)
    if integer:
        kinds = highspy.HighsVarType
        lp.integrality_ = [kinds.kInteger] * columns + [kinds.kContinuous] * (2 * len(soft))
    model = highspy.Highs()
    model.setOptionValue("output_flag", False)
    model.passModel(lp)
    return model


def set_options(model: Any, options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        model.setOptionValue(name, value)


def require_options(options: Mapping[str, Any]) -> None:
    import highspy

    model = highspy.Highs()
    model.setOptionValue("output_flag", False)
    for name, value in options.items():
        if not isinstance(value, str | int | float) or model.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise InputError(f"HiGHS has no option {name!r} that can be {value!r}. Correct `solver_options`.")


def run(model: Any, start: np.ndarray | None = None, **options: Any) -> np.ndarray | None:
    """All columns of the best answer, or None if there is none. ``start`` gives the first columns of an answer."""
    import highspy

    set_options(model, options)
    if start is not None:
        model.setSolution(len(start), np.arange(len(start), dtype=np.int32), start.astype(float))
    model.run()
    feasible = model.getInfo().primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    return np.array(model.getSolution().col_value) if feasible else None


def dive(model: Any, columns: int, groups: np.ndarray | None = None) -> np.ndarray | None:
    """Whole values for the first columns of a linear programme, or None if that ends in a constraint which fails.

    It is solved again and again from its last basis, each time with the most nearly whole of its fractions fixed. In a
    large one that keeps making new fractions elsewhere. So with ``groups``, a group that is all whole is fixed too.
    """
    share = 0.2 if groups is None else 0.4
    while (solution := run(model, solver="simplex", presolve="off")) is not None:
        whole = np.round(solution[:columns])
        gap = np.abs(solution[:columns] - whole)
        fractional = np.flatnonzero(gap > 1e-6)
        if not len(fractional):
            return whole
        fixed = fractional[np.argsort(gap[fractional])[: 1 + int(share * len(fractional))]]
        if groups is not None:
            fixed = np.append(fixed, np.flatnonzero(~np.isin(groups, groups[fractional])))
        fixed = np.sort(fixed).astype(np.int32)
        model.changeColsBounds(len(fixed), fixed, whole[fixed], whole[fixed])
    return None


def keep_nearest(model: Any, columns: int, most: int) -> np.ndarray:
    """Of a solved linear programme's first columns, delete all but those in use and so many that nearly are.

    Returns those that are left.
    """
    solution = model.getSolution()
    values, reduced = (np.array(own)[:columns] for own in (solution.col_value, solution.col_dual))
    idle = np.flatnonzero(values < 1e-9)
    deleted = np.sort(idle[np.argsort(reduced[idle])[most:]]).astype(np.int32)
    model.deleteCols(len(deleted), deleted)
    return np.delete(np.arange(columns), deleted)


def sift(model: Any, likely: np.ndarray) -> int:
    """Give a linear programme a basis to go on from, by solving it with only some of its first columns.

    Those are a systematic sample in proportion to ``likely``, and the others stay at their lower bounds. The simplex
    method is slower from a given point than from none, but few columns are enough to come near its optimum. Returns
    the iterations.
    """
    lp, columns = model.getLp(), np.arange(len(likely), dtype=np.int32)
    lower, upper = np.array(lp.col_lower_)[columns], np.array(lp.col_upper_)[columns]
    chance = np.minimum(likely * (_COLUMNS_A_ROW * lp.num_row_ / max(likely.sum(), 1e-300)), 1)
    is_chosen = np.diff(np.floor(np.cumsum(chance)), prepend=0) > 0
    model.changeColsBounds(len(columns), columns, lower, np.where(is_chosen, upper, lower))
    run(model, solver="simplex")
    iterations = int(model.getInfo().simplex_iteration_count)
    if is_optimal(model):
        model.setOptionValue("simplex_strategy", _PRIMAL)  # more columns leave the basis feasible
    else:
        model.clearSolver()
    model.changeColsBounds(len(columns), columns, lower, upper)
    return iterations


def is_optimal(model: Any) -> bool:
    import highspy

    return bool(model.getModelStatus() == highspy.HighsModelStatus.kOptimal)


def is_out_of_time(model: Any) -> bool:
    import highspy

    return bool(model.getModelStatus() == highspy.HighsModelStatus.kTimeLimit)


def run_exactly(model: Any) -> np.ndarray | None:
    """All columns of a linear programme's optimum, by the simplex method. None at the time limit."""
    found = run(model, solver="simplex")
    if found is None or not is_optimal(model):
        # Presolve, and a basis of other costs, can each misjudge numbers that lie far apart.
        model.clearSolver()
        found = run(model, presolve="off")
    if is_out_of_time(model):
        return None
    if found is None or not is_optimal(model):
        status = model.modelStatusToString(model.getModelStatus())
        raise SolverError(f"HiGHS found no least miss ({status}). Check the hard targets and the bounds.")
    return found


def write(model: Any, path: Path, names: list[str], whole: list[int]) -> None:
    """As MPS or LP, by the file's ending. ``whole`` are the columns that must be whole numbers."""
    import highspy

    lp, kinds = model.getLp(), highspy.HighsVarType
    lp.col_names_, lp.row_names_ = names, [f"row_{row}" for row in range(lp.num_row_)]
    if whole:
        lp.integrality_ = [kinds.kInteger if own else kinds.kContinuous for own in np.isin(range(len(names)), whole)]
    model.passModel(lp)
    try:
        path.touch()  # HiGHS does not say why it cannot write
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}). Choose another path.") from None
    if model.writeModel(str(path)) == highspy.HighsStatus.kError:
        raise InputError(f"HiGHS could not write {path}. Choose another path.")


def sampled(chances: np.ndarray, most: int, random: np.random.Generator) -> np.ndarray:
    """A mask of up to so many entries, drawn without replacement by their chances."""
    keys = chances / random.exponential(size=len(chances))
    return (keys > 0) & (keys >= np.sort(keys)[-min(most, len(keys))])

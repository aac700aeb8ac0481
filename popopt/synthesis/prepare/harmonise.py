"""Change the targets, as an explicit step, so that they agree with each other."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from itertools import groupby
from typing import Literal

import numpy as np
import pandas as pd
import scipy

from popopt import labels
from popopt.compile.arrays import Compiled
from popopt.compile.compiler import compiled_of
from popopt.compile.partitions import partitions
from popopt.errors import InfeasibleError, InputError, SolverError
from popopt.model.target import dimensions_of
from popopt.synthesis.checks import identities
from popopt.synthesis.prepare.corrections import with_values
from popopt.synthesis.problem import Problem
from popopt.table.ranking import harmonise_tables


def harmonise(problem: Problem, how: Literal["least_change", "ranking"] = "least_change") -> Problem:
    """The problem with targets that agree. `target_changes` lists what was changed. Hard targets come first.

    ``"least_change"`` minimises the importance-weighted absolute change under which every sum of controls that
    must equal another does so, within and across levels, and spreads it in proportion to the values.
    ``"ranking"`` is `harmonise_tables` on the targets that count every household, or every person, in the order
    of their importance and then as declared. Neither looks at bounds, or at what the sample can reach.
    """
    if how not in ("least_change", "ranking"):
        raise InputError(f"cannot harmonise by {how!r}. {labels.suggest(how, ('least_change', 'ranking'))}")
    compiled = compiled_of(problem)
    values = _least_change(compiled) if how == "least_change" else _ranked(problem)
    unchanged = np.isclose(values, compiled.cells.value, rtol=1e-9, atol=1e-7)
    return with_values(problem, np.where(unchanged, compiled.cells.value, values))


def target_changes(before: Problem, after: Problem) -> pd.DataFrame:
    """Control, level, zone, target, new target and change of each cell that a correction has changed."""
    old, new = compiled_of(before), compiled_of(after)
    if old.controls != new.controls or len(old.cells) != len(new.cells):
        raise InputError("the two problems must have the same controls and zones.")
    change = new.cells.value - old.cells.value
    return old.frame(old.listed[change[old.listed] != 0], new_target=new.cells.value, change=change)


def _least_change(compiled: Compiled) -> np.ndarray:
    import cvxpy as cp

    cells, rows = compiled.cells, []
    for coefficients in identities.identities(identities.gram_of(compiled), identities.columns_of(compiled)):
        top = compiled.levels[min(compiled.controls[k].level for k in np.flatnonzero(coefficients))]
        ids = np.flatnonzero(coefficients[cells.control])
        area = np.zeros(len(cells), int)
        area[compiled.slots] = top.area_of_zone[:, None]
        rows.append(
            scipy.sparse.csr_array((coefficients[cells.control[ids]], (area[ids], ids)), (len(top.areas), len(cells)))
        )
    value = np.nan_to_num(cells.value)
    if not rows:
        return cells.value
    matrix = scipy.sparse.vstack(rows, "csr")
    # Only what is linked to a broken sum need move. An unspecified cell takes up any difference at no cost.
    _, part = scipy.sparse.csgraph.connected_components(
        scipy.sparse.block_array([[None, matrix], [matrix.T, None]]), directed=False
    )
    broken = np.unique(part[: matrix.shape[0]][np.abs(matrix @ value) > 1e-7])
    own_rows, ids = (np.flatnonzero(np.isin(side, broken)) for side in np.split(part, [matrix.shape[0]]))
    if not len(ids):
        return cells.value
    own, change = cells[ids], cp.Variable(len(ids))
    agree = matrix[own_rows][:, ids] @ change == -(matrix @ value)[own_rows]
    cost = np.where(own.specified & ~own.hard, own.importance, 0)
    limits = [change >= -np.maximum(value[ids], 0) - 1e9 * (value[ids] < 0), cp.multiply(own.hard, change) == 0]
    least = cp.Problem(cp.Minimize(cost @ cp.abs(change)), [agree, *limits])
    least.solve(solver="HIGHS")
    if least.status != cp.OPTIMAL:
        raise InfeasibleError("hard targets disagree, and harmonising changes only soft ones. Run `popopt check`.")
    # The duals show which cells can move, and which way, at no more than the least cost.
    price, floor = -(matrix[own_rows][:, ids].T @ agree.dual_value), -np.maximum(value[ids], 0)
    slack = 1e-7 * (1 + cost)
    low = np.where(own.hard, 0, np.where(price <= -cost + slack, floor, 0))
    high = np.where(own.hard, 0, np.where(price >= cost - slack, 1e9, np.where(price < -cost - slack, floor, 0)))
    low, high = np.minimum(low, change.value), np.maximum(high, change.value)
    moving, even = np.flatnonzero(high > low), change.value.copy()
    if len(moving):
        even[moving], rest = 0, cp.Variable(len(moving))
        capped = np.flatnonzero(high[moving] < 1e9)
        needs = [
            matrix[own_rows][:, ids[moving]] @ rest == -(matrix @ value)[own_rows] - matrix[own_rows][:, ids] @ even,
            rest >= low[moving],
        ]
        spread = own.specified[moving] / np.sqrt(np.abs(value[ids[moving]]) + 1e-3)
        if len(capped):
            needs.append(rest[capped] <= high[moving][capped])
        evenest = cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(spread, rest))), needs)
        with suppress(cp.SolverError):  # the status tells
            evenest.solve(solver="CLARABEL", tol_feas=1e-11, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        if evenest.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise SolverError("Clarabel could not spread the least change over the targets. Harmonise by ranking.")
        even[moving] = np.clip(rest.value, low[moving], high[moving])
    result = cells.value.copy()
    result[ids] += even
    return result


def _ranked(problem: Problem) -> np.ndarray:
    compiled = compiled_of(problem)
    values = compiled.cells.value.copy()
    for of in ("households", "persons"):
        runs = sorted(partitions(compiled, of), key=lambda run: _rank(compiled, run))
        ids = [np.flatnonzero(np.isin(compiled.cells.control, run)) for run in runs]
        tables = [_labelled(problem, run, own) for run, own in zip(runs, ids, strict=True)]
        for own, table in zip(ids, harmonise_tables(tables), strict=True):
            values[own] = np.where(compiled.cells.hard[own], values[own], table)
    return values


def _rank(compiled: Compiled, run: Sequence[int]) -> tuple[bool, float, int]:
    cells = compiled.cells[np.isin(compiled.cells.control, run)]
    return not cells.hard.any(), -float(cells.importance.mean()), compiled.controls[run[0]].order


def _labelled(problem: Problem, run: list[int], ids: np.ndarray) -> pd.Series:
    """A table's cells by their area at every level down to their own, and by their categories."""
    compiled, cells = compiled_of(problem), compiled_of(problem).cells[ids]
    controls = [compiled.controls[k] for k in run]
    own = compiled.levels[controls[0].level]
    keys = {
        f"level {i}": own.parents(level)[cells.area] for i, level in enumerate(compiled.levels[: controls[0].level + 1])
    }
    if len(list(groupby(controls, lambda control: control.target))) == 1:
        target = problem.targets[controls[0].target]
        for axis, name in enumerate(dimensions_of(target)):
            # Two tables share a dimension only if they divide it alike.
            classes = [labels.fold(control.categories[axis]) for control in controls]
            keys[f"{labels.fold(name)} {sorted(set(classes))}"] = np.array(classes)[cells.control - run[0]]
    else:
        keys[" ".join(problem.targets[control.target].where or control.name for control in controls)] = (
            cells.control - run[0]
        )
    return pd.Series(cells.value, pd.MultiIndex.from_arrays(list(keys.values()), names=list(keys)))

"""Say why hard targets and bounds cannot hold together, and what would mend it.

The least change comes from an elastic linear programme. Its duals point at the targets involved, and dropping
those one at a time leaves a set in which every target is needed for the conflict.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from popopt import highs, labels
from popopt.compile.arrays import Block, Compiled
from popopt.compile.programme import Programme
from popopt.errors import InfeasibleError
from popopt.model.divergences import ChiSquare, Divergence, Entropy
from popopt.row_keys import distinct_rows
from popopt.runner import Runner
from popopt.solvers.divergence_values import weight_limits_of
from popopt.solvers.matrices import Matrices
from popopt.solvers.newton.path import follow_path
from popopt.solvers.solution import SolverOptions
from popopt.synthesis.checks.empty_groups import refuse_hard_ratios

_QUICK, _LARGE = 30_000, 300_000  # variables of a programme that is run unasked, and that is run whole
_NOISE = 1e-6  # a miss, in records, that is only HiGHS's tolerance
_MOST_FILTERED = 400  # programmes spent on making a conflict smaller
_MOST_LISTED = 20


def refuse_if_plain(programme: Programme) -> None:
    """Raise if a conflict shows at little cost. Larger ones are found when a solver fails."""
    compiled, cells = programme.compiled, programme.compiled.cells
    stranded = np.flatnonzero(cells.hard & ~compiled.supported & (cells.miss(np.zeros(len(cells))) > 0))
    if len(stranded):
        listed = [compiled.as_stated(cell) for cell in stranded[:50]]
        raise InfeasibleError(
            f"hard targets cannot be met: no usable sample record counts towards {labels.some(listed)}. A record "
            "is usable in its own seed area, with a positive weight, and unless a hard target of zero rules it out. "
            "Add, borrow or pool such records, make the targets soft, or set them to 0.",
            compiled.frame(stranded),
            compiled.frame(stranded, mended=np.zeros(len(cells))),
        )
    refuse_hard_ratios(compiled)
    _refuse_bounds_beyond_limits(programme)
    if not _only_totals(programme) and _variables(_reduced(compiled, programme.divergence)) <= _QUICK:
        explain(programme)


def explain(programme: Programme) -> None:
    """Raise `InfeasibleError` if the hard targets and bounds conflict."""
    compiled = programme.compiled
    if not compiled.cells.hard.any() or not compiled.blocks:
        return
    reduced = _reduced(compiled, programme.divergence)
    if _variables(reduced) <= _LARGE:
        _examine(compiled, reduced, np.ones(len(compiled.zones), bool), None)
        return
    mended = _least_change(compiled, [block for block, _, _ in reduced])
    broken = compiled.cells.broken(mended)
    if len(broken):
        worst = broken[np.argmax(compiled.cells.miss(mended)[broken])]
        for zones in _around(compiled, worst):
            _examine(compiled, reduced, zones, mended)


def _refuse_bounds_beyond_limits(programme: Programme) -> None:
    """A bound that no weight within the divergence's limits can keep, or that hard zeros leave no zone for."""
    compiled = programme.compiled
    for block in compiled.blocks:
        limits = weight_limits_of(programme.divergence, block)
        if limits is None and not block.lower.any():
            continue
        least, most = limits or (np.zeros(block.shape), np.inf)
        most = np.where(block.usable_prior() > 0, most, 0).sum(axis=1)
        cannot = (most < block.lower * (1 - 1e-9)) | (least.sum(axis=1) > block.upper * (1 + 1e-9))
        if cannot.any():
            ids = labels.some(compiled.sample.ids[np.sort(block.members[cannot[block.member_type]])])
            causes = "hard targets of zero" if limits is None else "the limits of the method and the hard targets"
            raise InfeasibleError(
                f"the bounds on the weights of ids {ids} cannot hold together with {causes}. Widen the bounds.",
                pd.DataFrame({"control": ["bounds"]}),
            )


def _only_totals(programme: Programme) -> bool:
    """Whether the hard targets are just the zones' sizes, with room for them inside the bounds."""
    compiled = programme.compiled
    hard = len(np.unique(compiled.cells.control[compiled.cells.hard]))
    if hard != 1 or not compiled.size_is_hard or not isinstance(programme.divergence, Entropy | ChiSquare | None):
        return hard == 0
    return all(block.lower.sum() <= block.size.sum() <= block.upper.sum() for block in compiled.blocks)


class _Reduced(NamedTuple):
    """A block, with the (T, Z) least and greatest weights that the divergence allows, or None for any."""

    block: Block
    least: np.ndarray | None
    most: np.ndarray | None


def _variables(reduced: list[_Reduced]) -> int:
    return sum(block.shape[0] * block.shape[1] for block, _, _ in reduced)


def _reduced(compiled: Compiled, divergence: Divergence | None) -> list[_Reduced]:
    """The blocks with the types that no hard target tells apart merged. Zeros become rows like any other."""
    is_hard = np.isin(np.arange(len(compiled.controls)), compiled.cells.control[compiled.cells.hard])
    result = []
    for block in compiled.blocks:
        limits = weight_limits_of(divergence, block)
        is_bounded = (block.lower > 0) | np.isfinite(block.upper)
        # Under both limits and bounds, what types can do together is less than the sums of those would say.
        apart = np.arange(block.shape[0]) * is_bounded * (limits is not None)
        first, kind = distinct_rows(block.keys(is_hard), block.shares > 0, apart)
        merged = replace(
            block,
            incidence=block.incidence[first] * is_hard,
            member_type=kind[block.member_type],
            cells=replace(block.cells, hard=np.zeros(len(block.cells), bool)),
            stiffness=None,
            ratios=tuple(ratio.of_rows(first) for ratio in block.ratios if is_hard[ratio.control]),
            shares=_summed_by(kind, block.shares),
            lower=_summed_by(kind, block.lower),
            upper=_summed_by(kind, block.upper),
        )
        if limits is None:
            result.append(_Reduced(merged, None, None))
        else:
            result.append(_Reduced(merged, _summed_by(kind, limits[0]), _summed_by(kind, limits[1])))
    return result


def _summed_by(kind: np.ndarray, values: np.ndarray) -> np.ndarray:
    total = np.zeros((kind.max() + 1, *values.shape[1:]))
    np.add.at(total, kind, values)
    return total


def _least_change(compiled: Compiled, blocks: Sequence[Block]) -> np.ndarray:
    """Totals that miss the hard targets least, for a problem too large for one linear programme."""
    cells = compiled.cells
    elastic = replace(cells.unweighted(), hard=np.zeros(len(cells), bool), priority=cells.hard / compiled.cell_scales)
    programme = Programme(replace(compiled, cells=elastic, blocks=tuple(blocks)), Entropy())
    with Runner() as runner:
        return follow_path(programme, SolverOptions(runner)).dual.totals


def _around(compiled: Compiled, cell: int) -> Iterator[np.ndarray]:
    """The zones of a cell's area, and then of each area above it."""
    control = compiled.cells.control[cell]
    zone = np.argmax(compiled.slots[:, control] == cell)
    for level in reversed(compiled.levels[: compiled.controls[control].level + 1]):
        yield level.area_of_zone == level.area_of_zone[zone]


def _examine(compiled: Compiled, reduced: list[_Reduced], zones: np.ndarray, mended: np.ndarray | None) -> None:
    cells, blocks, least, most = compiled.cells, [], [], []
    for block, low, high in reduced:
        if (kept := zones[block.zones]).any():
            blocks.append(replace(block.in_zones(kept), lower=block.lower * kept.all()))
            least.append(np.zeros(blocks[-1].shape) if low is None else low[:, kept])
            most.append(np.full(blocks[-1].shape, np.inf) if high is None else high[:, kept])
    inside = cells.hard.copy()
    inside[compiled.slots[~zones]] = False
    ids, matrices = np.flatnonzero(inside), Matrices.of(blocks, len(cells))
    bounded = np.flatnonzero((matrices.lower > 0) | np.isfinite(matrices.upper))
    low = np.append(cells.low[ids], matrices.lower[bounded])
    high = np.append(cells.high[ids], matrices.upper[bounded])
    scale = compiled.control_scales[cells.control[ids]]
    matrix, limits = (
        scipy.sparse.vstack([matrices.totals[ids], matrices.sums[bounded]], "csr"),
        (matrices.pack(least), matrices.pack(most)),
    )
    model = highs.miss_model(matrix, low, high, np.append(1 / scale, np.full(len(bounded), np.inf)), *limits)
    x = highs.run(model)
    if x is None:
        raise InfeasibleError("the bounds cannot hold together with the divergence's own limits. Widen either.")
    if model.getInfo().objective_function_value <= _NOISE * max(
        1, np.abs(cells.value[ids] / scale).max(initial=0) * 1e-6
    ):
        return
    if mended is None:
        mended = matrices.totals @ x[: matrix.shape[1]]
    rows = _needed(matrix, low, high, limits, np.array(model.getSolution().row_dual), len(ids))
    members = np.concatenate([block.members for block in blocks])
    offsets = np.cumsum([0, *(block.shape[0] for block in blocks)])
    kinds = np.concatenate([block.member_type + offset for block, offset in zip(blocks, offsets, strict=False)])
    records = np.unique(members[np.isin(kinds, bounded[rows[rows >= len(ids)] - len(ids)])])
    raise _error(compiled, ids[rows[rows < len(ids)]], records, mended, reduced[0].least is not None)


def _needed(
    matrix: Any,
    low: np.ndarray,
    high: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
    dual: np.ndarray,
    targets: int,
) -> np.ndarray:
    """Rows that conflict, none of which (counting all bounds as one) can be left out."""
    rows = np.flatnonzero(np.abs(dual) > 1e-9)
    used = np.unique(matrix[rows].indices)
    part = matrix[rows][:, used]
    model = highs.miss_model(part, low[rows], high[rows], np.ones(len(rows)), limits[0][used], limits[1][used])
    kept = np.ones(len(rows), bool)

    def conflicts_without(group: np.ndarray) -> bool:
        for row in group:
            model.changeRowBounds(int(row), -np.inf, np.inf)
        highs.run(model)
        still = model.getInfo().objective_function_value > _NOISE
        for row in [] if still else group:
            model.changeRowBounds(int(row), low[rows[row]], high[rows[row]])
        return bool(still)

    # Halving drops the many conflicts of other zones in few steps.
    groups, tries = [np.flatnonzero(rows < targets), np.flatnonzero(rows >= targets)], 0
    while groups and tries < _MOST_FILTERED:
        group, tries = groups.pop(), tries + 1
        if len(group) and conflicts_without(group):
            kept[group] = False
        elif len(group) > 1 and rows[group[0]] < targets:
            groups += np.array_split(group, 2)
    return rows[kept]


def _error(
    compiled: Compiled, ids: np.ndarray, records: np.ndarray, mended: np.ndarray, limited: bool
) -> InfeasibleError:
    cells = compiled.cells
    conflict = compiled.frame(ids)
    causes = _listed(ids, compiled.as_stated)
    remedy = "Change the targets so, or make some of them soft"
    if len(records):
        named = labels.some(compiled.sample.ids[records])
        causes.append(f"  - the bounds on the weights of {len(records):,} records (ids {named})")
        conflict = pd.concat([conflict, pd.DataFrame({"control": ["bounds"]})], ignore_index=True)
        remedy += ", or widen the bounds"

    def change(cell: int) -> str:
        if not np.isnan(cells.asked[cell]):
            way = "up" if mended[cell] > cells.value[cell] else "down"
            return f"{compiled.describe(cell)} {way}, by {labels.amount(cells.miss(mended)[cell])} in its numerator"
        old, new = labels.told_apart(cells.value[cell], mended[cell])
        return f"{compiled.describe(cell)} from {old} to {new}"

    changed = np.flatnonzero(cells.hard & (cells.miss(mended) > compiled.noise(_NOISE / 10)))
    given = "this sample and the limits of the method" if limited else "this sample"
    lines = [
        f"hard targets cannot be met. With {given}, these cannot hold together:",
        *causes,
        f"The least change that mends every conflict ({labels.amount(cells.miss(mended)[changed].sum())} in all):",
        *_listed(changed, change),
        f"{remedy}.",
    ]
    return InfeasibleError(
        "\n".join(lines), conflict, compiled.frame(changed, mended=np.where(np.isnan(cells.asked), mended, np.nan))
    )


def _listed(ids: np.ndarray, describe: Callable[[int], str]) -> list[str]:
    lines = [f"  - {describe(cell)}" for cell in ids[:_MOST_LISTED]]
    if len(ids) > _MOST_LISTED:
        lines.append(f"  - and {len(ids) - _MOST_LISTED:,} more targets")
    return lines

"""Run a rounder over the blocks of a fit, and hold it to the household totals and the bounds."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from popopt import labels, registry
from popopt.compile.arrays import Block, Compiled
from popopt.compile.traits import Attributes, attributes_of
from popopt.errors import InputError, SolverError
from popopt.memory import require_memory
from popopt.model.declaration import once_each
from popopt.registry import Rounder
from popopt.rounding import goals, stock
from popopt.rounding.area import BlockArea, whole_sizes
from popopt.rounding.listing import kinds_of, zone_totals
from popopt.runner import Runner

DEFAULT_ROUNDER = "balanced"
_TRIES = 4  # areas that may fail to mend a shared total before it is left


class Draw(NamedTuple):
    """One block's households, by zone."""

    sizes: np.ndarray  # (Z,)
    members: np.ndarray  # which of the block's members each is a copy of
    totals: np.ndarray  # what they add to the block's cells
    notes: tuple[str, ...] = ()

    def counts(self, block: Block, by_member: bool = False) -> np.ndarray:
        """(T, Z) or (H, Z) counts."""
        row, zones = np.arange(len(block.members)) if by_member else block.member_type, len(self.sizes)
        cell = row[self.members] * zones + np.repeat(np.arange(zones), self.sizes)
        return np.bincount(cell, minlength=(row[-1] + 1) * zones).reshape(-1, zones)


Amend = Callable[[list[Draw], bool], tuple[list[Draw], list[str]]]  # a last step, told if it may change the draws


class BlockWeights(Protocol):
    def matrix(self, block: Block) -> np.ndarray:
        """The block's (T, Z) weights."""


class Fractional(NamedTuple):
    """What there is to round."""

    compiled: Compiled
    weights: Sequence[BlockWeights]  # of each block
    totals: np.ndarray
    is_optimal: bool


class Rounded(NamedTuple):
    rounder: str
    seed: int
    draws: tuple[Draw, ...]
    totals: np.ndarray
    warnings: tuple[str, ...]


class _Job(NamedTuple):
    """What all blocks are rounded with."""

    rounder: Rounder | str  # a name, where there is one, is less to send to a worker
    options: dict[str, Any]
    seed: int
    scale: np.ndarray
    least_miss: bool
    counts_persons: np.ndarray


class _Described(NamedTuple):
    """What there is to know of a block's members."""

    incidence: np.ndarray
    attributes: Attributes

    @staticmethod
    def of(compiled: Compiled, block: Block) -> _Described:
        attributes = _attributes_of(compiled.sample).of_rows(compiled.sample, block.members)
        return _Described(compiled.incidence[block.members], attributes)


_attributes_of = once_each(attributes_of)


def require_roundable(compiled: Compiled) -> None:
    """Refuse what no rounder could do, whatever the weights."""
    largest = max((block.size.sum() for block in compiled.blocks), default=0)
    require_memory(120 * largest, f"rounding {largest:,.0f} households", "Split them into seed areas.")
    for block in compiled.blocks:
        is_known = compiled.size_is_hard and (block.size == np.round(block.size)).all()
        stock.require_whole_bounds(block, int(block.size.sum()) if is_known else None)


def round_blocks(
    fractional: Fractional,
    name: str | Rounder,
    options: Mapping[str, Any],
    seed: int,
    runner: Runner,
    amend: Amend | None = None,
) -> Rounded:
    compiled, cells = fractional.compiled, fractional.compiled.cells
    rounder = registry.find_rounder(name)
    if not isinstance(seed, int | np.integer):
        raise InputError(f"the seed must be a whole number, not {seed!r}.")
    require_roundable(compiled)
    every_miss_comes_first = bool(cells.priority.any()) and not (cells.is_priced.any() or cells.relative_priority.any())
    job = _Job(
        rounder=name,
        options=rounder.checked(options),
        seed=int(seed),
        scale=goals.scales(compiled),
        least_miss=fractional.is_optimal and every_miss_comes_first,
        counts_persons=compiled.counts_persons,
    )
    parts = zip(compiled.blocks, fractional.weights, _tied_sizes(fractional, runner), strict=True)
    arguments = [(weights, sizes, _Described.of(compiled, block), job) for block, weights, sizes in parts]
    draws = runner.map(_round_block, compiled.blocks, arguments, "round")
    if rounder.reconcile is not None:
        _reconcile(fractional, draws, rounder.reconcile, job)
    notes = list(dict.fromkeys(note for draw in draws for note in draw.notes))
    if amend is not None:
        draws, more = amend(draws, rounder.name == DEFAULT_ROUNDER)
        notes += more
    totals = compiled.gather([draw.totals for draw in draws])
    is_count = job.scale[cells.control] == 1
    is_broken = cells.hard & is_count & (cells.miss(totals) > 1e-6)
    is_broken[cells.broken(totals)] = True
    # Whole households can seldom have a ratio exactly.
    is_broken &= np.isnan(cells.asked) | (cells.miss(totals) >= compiled.cell_scales)
    if len(broken := np.flatnonzero(is_broken)):
        notes.append(
            f"whole households miss {len(broken):,} hard targets, "
            f"by up to {labels.amount(cells.miss(totals)[broken].max())}: "
            f"{labels.some(map(compiled.describe, broken.tolist()))}. The fractional weights meet them."
        )
    return Rounded(rounder.name, int(seed), tuple(draws), totals, tuple(notes))


def _tied_sizes(fractional: Fractional, runner: Runner) -> Sequence[np.ndarray | None]:
    """Each block's households by zone, if a hard total spans blocks: then they must be rounded together."""
    compiled, blocks = fractional.compiled, fractional.compiled.blocks
    if compiled.size_is_hard or not any(block.cells.hard[: block.shared_cells].any() for block in blocks):
        return [None] * len(blocks)
    fitted = np.zeros(len(compiled.zones))
    by_block = runner.map(_fitted_sizes, blocks, [(weights,) for weights in fractional.weights], "round")
    for block, own in zip(blocks, by_block, strict=True):
        fitted[block.zones] = own
    order = np.lexsort([level.area_of_zone for level in reversed(compiled.levels)])  # each area's zones in one run
    sizes = np.zeros(len(fitted), np.int64)
    sizes[order] = whole_sizes(fitted[order])
    return [sizes[block.zones] for block in blocks]


def _fitted_sizes(block: Block, weights: BlockWeights) -> np.ndarray:
    return weights.matrix(block).sum(axis=0)


def _area(block: Block, weights: BlockWeights, sizes: np.ndarray | None, members: _Described, job: _Job) -> BlockArea:
    matrix, incidence = weights.matrix(block), members.incidence
    # A user's categories have a mean incidence, which says too little about the household that is drawn.
    if not registry.find_rounder(job.rounder).merged or (incidence != block.incidence[block.member_type]).any():
        block, matrix = block.unmerged(incidence), block.by_member(matrix)
    return BlockArea(matrix, job.counts_persons, block, job.seed, job.scale, job.least_miss, members.attributes, sizes)


def _round_block(block: Block, weights: BlockWeights, sizes: np.ndarray | None, members: _Described, job: _Job) -> Draw:
    rounder = registry.find_rounder(job.rounder)
    area = _area(block, weights, sizes, members, job)
    result = np.asarray(rounder(area, **job.options))
    if result.ndim == 2:  # counts; popopt's own rounders may return the list of types itself
        if result.shape != area.weights.shape or (result < 0).any() or (result.sum(axis=0) != area.households).any():
            raise SolverError(f"the rounder {rounder.name} did not return each zone's number of households.")
        result = kinds_of(result.astype(int))
    notes: tuple[str, ...] = ()
    if stock.enforce_bounds(area, result):
        notes = (f"the rounder {rounder.name} broke the bounds, so some of its households were replaced.",)
    return _finish(area, result, members.incidence, notes)


def _finish(area: BlockArea, kinds: np.ndarray, incidence: np.ndarray, notes: tuple[str, ...]) -> Draw:
    members = stock.spread(area, kinds)
    starts = np.append(0, np.cumsum(area.households))
    totals = area.cell_totals(area.block.member_type[members], zone_totals(members, starts, incidence.astype(float)))
    return Draw(area.households, members, totals, notes)


def _reconcile(fractional: Fractional, draws: list[Draw], reconcile: Callable[..., np.ndarray], job: _Job) -> None:
    """Let one area after another, the largest first, take up what is left of the miss in the cells that they share."""
    compiled = fractional.compiled
    low, high = goals.reachable(compiled.cells, fractional.totals, job.scale[compiled.cells.control], job.least_miss)
    totals = compiled.gather([draw.totals for draw in draws])
    failures = np.zeros(len(low), int)

    def outside(ids: np.ndarray) -> np.ndarray:
        return np.maximum(low[ids] - totals[ids], totals[ids] - high[ids])

    for index in np.argsort([-len(draw.members) for draw in draws], kind="stable"):
        block, draw = compiled.blocks[index], draws[index]
        ids = block.cell_ids
        before = outside(ids)
        worth_trying = (before > 0) & (failures[ids] < _TRIES)
        if not worth_trying[: block.shared_cells].any():
            continue
        members = _Described.of(compiled, block)
        area = _area(block, fractional.weights[index], draw.sizes, members, job)
        others = totals[ids] - draw.totals
        kinds = area.block.member_type[draw.members].astype(np.int32)
        kinds = reconcile(area, kinds, low[ids] - others, high[ids] - others, **job.options)
        draws[index] = _finish(area, kinds, members.incidence, draw.notes)
        totals[ids] = others + draws[index].totals
        # A miss that has only moved to another cell is no gain.
        shared = ids[: block.shared_cells]
        if np.maximum(outside(shared), 0).sum() >= np.maximum(before[: len(shared)], 0).sum():
            failures[shared] += 1

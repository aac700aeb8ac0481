"""Run a rounder over the blocks of a fit, and hold it to the household totals and the bounds."""

from __future__ import annotations

import time
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from popopt import labels, registry
from popopt.compile.arrays import Block, Compiled
from popopt.errors import InputError, SolverError
from popopt.model.fit import Fit
from popopt.population.population import Draw, Population
from popopt.registry import Rounder
from popopt.rounding import goals, stock
from popopt.rounding.area import Area
from popopt.runner import Runner
from popopt.solvers.limits import require_memory
from popopt.solvers.solution import Weights

_TRIES = 4  # areas that may fail to mend a shared total before it is left


class _Job(NamedTuple):
    rounder: Rounder | str
    options: dict[str, Any]
    seed: int
    scale: np.ndarray
    least_miss: bool
    counts_persons: np.ndarray


def round_fit(
    fit: Fit, name: str | Rounder | None, options: Mapping[str, Any], seed: int, runner: Runner
) -> Population:
    began, compiled, cells = time.perf_counter(), fit._compiled, fit._compiled.cells
    name = name or fit._rounding or "balanced"
    rounder = registry.find_rounder(name)
    if not isinstance(seed, int | np.integer):
        raise InputError(f"the seed must be a whole number, not {seed!r}.")
    households = max((block.size.sum() for block in compiled.blocks), default=0)
    require_memory(120 * households, f"rounding {households:,.0f} households", "Split them into seed areas.")
    least_miss = fit.status == "optimal" and bool(cells.priority.any()) and not (cells.linear + cells.quadratic).any()
    job = _Job(name, rounder.checked(options), int(seed), scales(compiled), least_miss, compiled.counts_persons)
    arguments = [
        (weights, compiled.incidence[block.members], job)
        for block, weights in zip(compiled.blocks, fit._solution.weights, strict=True)
    ]
    draws = runner.map(_round_block, compiled.blocks, arguments, "round")
    if rounder.reconcile is not None:
        _reconcile(fit, draws, job)
    totals = compiled.gather([draw.totals for draw in draws])
    notes = list(dict.fromkeys(note for draw in draws for note in draw.notes))
    if len(broken := cells.broken(totals)):
        notes.append(
            f"whole households miss {len(broken):,} hard targets, "
            f"by up to {labels.amount(cells.miss(totals)[broken].max())}: "
            f"{labels.some(map(compiled.describe, broken))}. The fractional weights meet them."
        )
    times = MappingProxyType({"round": time.perf_counter() - began})
    return Population(fit, rounder.name, int(seed), tuple(draws), totals, times, tuple(notes))


def scales(compiled: Compiled) -> np.ndarray:
    """1 for controls that count in small whole numbers, and otherwise the size of a typical entry."""
    sizes = compiled.control_scales
    if compiled.incidence.dtype.kind == "f":
        whole = np.array([(column == np.round(column)).all() for column in compiled.incidence.T])
        return np.where(whole & (sizes < 10), 1, np.nextafter(sizes, np.inf))
    return np.where(sizes < 10, 1, sizes)


def _area(block: Block, weights: Weights, incidence: np.ndarray, job: _Job) -> Area:
    matrix = weights.matrix(block)
    # A user's categories have a mean incidence, which says too little about the household that is drawn.
    if not registry.find_rounder(job.rounder).merged or (incidence != block.incidence[block.member_type]).any():
        block, matrix = block.unmerged(incidence), block.by_member(matrix)
    return Area(matrix, job.counts_persons, block, job.seed, job.scale, job.least_miss)


def _round_block(block: Block, weights: Weights, incidence: np.ndarray, job: _Job) -> Draw:
    rounder = registry.find_rounder(job.rounder)
    area = _area(block, weights, incidence, job)
    result = np.asarray(rounder(area, **job.options))
    if result.ndim == 2:
        if result.shape != area.weights.shape or (result < 0).any() or (result.sum(axis=0) != area.households).any():
            raise SolverError(f"the rounder {rounder.name} did not return each zone's number of households.")
        result = stock.kinds_of(result.astype(int))
    moved = stock.enforce_bounds(area, result)
    notes = (f"the rounder {rounder.name} broke the bounds, so some of its households were replaced.",) * bool(moved)
    return _finish(area, result, incidence, notes)


def _finish(area: Area, kinds: np.ndarray, incidence: np.ndarray, notes: tuple[str, ...]) -> Draw:
    from popopt.rounding.search import zone_totals

    members, starts = stock.spread(area, kinds), np.append(0, np.cumsum(area.households))
    return Draw(
        area.households, members, area._block.gather(zone_totals(members, starts, incidence.astype(float))), notes
    )


def _reconcile(fit: Fit, draws: list[Draw], job: _Job) -> None:
    """Let one area after another take up what is left of the miss in the cells that they share."""
    compiled, reconcile = fit._compiled, registry.find_rounder(job.rounder).reconcile
    assert reconcile is not None
    low, high = goals.reachable(compiled.cells, fit._solution.totals, job.scale[compiled.cells.control], job.least_miss)
    totals, failures = compiled.gather([draw.totals for draw in draws]), np.zeros(len(low), int)
    for index in np.argsort([-len(draw.members) for draw in draws], kind="stable"):
        block, draw, ids = compiled.blocks[index], draws[index], compiled.blocks[index].cell_ids
        before = np.maximum(low[ids] - totals[ids], totals[ids] - high[ids])
        if not ((before > 0) & (failures[ids] < _TRIES))[: block.shared_cells].any():
            continue
        incidence = compiled.incidence[block.members]
        area, others = _area(block, fit._solution.weights[index], incidence, job), totals[ids] - draw.totals
        kinds = reconcile(
            area,
            area._block.member_type[draw.members].astype(np.int32),
            low[ids] - others,
            high[ids] - others,
            **job.options,
        )
        draws[index] = _finish(area, kinds, incidence, draw.notes)
        totals[ids] = others + draws[index].totals
        failures[ids] += (before > 0) & (np.maximum(low[ids] - totals[ids], totals[ids] - high[ids]) >= before)

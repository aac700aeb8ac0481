"""Compile a declared problem into arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from popopt import labels
from popopt.compile.arrays import Block, Compiled, Control, Level
from popopt.compile.blocks import Records, Region, build_block
from popopt.compile.borrowing import lacking_records, wanted_in, with_borrowed
from popopt.compile.bounds import Limits, Members
from popopt.compile.cells import Cells
from popopt.compile.constants import shrunk
from popopt.compile.parts import Part, is_smallest, parts_of, with_ends_joined
from popopt.compile.pooling import AreaSample, area_samples
from popopt.compile.ratio import Ratio
from popopt.compile.ratio_cells import Denominators, with_ratio_cells
from popopt.compile.seed_areas import SeedAreas, groups, seed_areas
from popopt.compile.sizes import Seeds, Tally, has_each_kind_given, zone_sizes
from popopt.compile.values import Grid, read_grid
from popopt.errors import Findings, InputError
from popopt.model.declaration import Declaration, once_each
from popopt.model.divergences import SquaredShares
from popopt.model.geography import Geography
from popopt.model.target import Target, control_name, is_total
from popopt.row_keys import distinct_rows

_LEAST_AIM, _LEAST_AIM_FIRST = 0.1, 1e-6  # see `Relative`
_ORIGINALS: WeakKeyDictionary[Declaration, Compiled] = WeakKeyDictionary()  # of those that `revalued` has made

Revalued = TypeVar("Revalued", bound=Declaration)


@once_each
def compiled_of(problem: Declaration) -> Compiled:
    """The problem's arrays. They are made once, and shared by all who ask."""
    if not isinstance(problem, Declaration):
        raise InputError(f"a Problem is needed, not a {type(problem).__name__}. A project has one as its `problem`.")
    original = _ORIGINALS.pop(problem, None)
    return (original and _with_new_cells(problem, original)) or compile_problem(problem)


def revalued(problem: Revalued, targets: Sequence[Target]) -> Revalued:
    """The problem with targets that differ from its own only in their values and losses. It shares their counts."""
    result = problem.replace(targets=targets)
    _ORIGINALS[result] = _ORIGINALS.get(problem) or compiled_of(problem)
    return result


def _with_new_cells(problem: Declaration, original: Compiled) -> Compiled | None:
    """None where the new values may change more than the cells."""
    if problem.borrow or not original.size_is_hard or not original.is_total.all():
        return None
    grids = []
    for position, own in groupby(original.controls, lambda control: control.target):
        controls, target = list(own), problem.targets[position]
        level = controls[0].level
        grid = read_grid(
            target, original.levels[level], is_smallest(problem, target, level, original.levels), Findings()
        )
        if grid.categories != [control.categories for control in controls]:
            return None
        grids.append((level, grid))
    cells, _ = _cells(grids, original.levels, original.controls)
    is_hard = original.cells.hard
    if (cells.hard != is_hard).any() or (cells.value != original.cells.value)[is_hard].any():
        return None
    blocks = tuple(replace(block, cells=cells[block.cell_ids]) for block in original.blocks)
    return replace(original, cells=cells, blocks=blocks)


def compile_problem(problem: Declaration, kinds: np.ndarray | None = None) -> Compiled:
    """With ``kinds``, a code for each record, every seed area also borrows the kinds that it lacks."""
    sample = problem.sample
    findings = Findings(warnings=list(sample.warnings))
    geography = problem.geography
    if geography is None and sample.seed_area is not None:
        geography = Geography(sample.records[[sample.seed_area]])
    zones = pd.DataFrame(index=range(1)) if geography is None else geography.zones
    levels = _levels(zones)
    with findings.collect():
        areas = seed_areas(problem, geography, findings)
    parts = parts_of(problem, levels, findings)
    findings.raise_errors()

    spans_seed_areas = [len(distinct_rows(level.area_of_zone, areas.of_zone)[0]) > len(level.areas) for level in levels]
    within = [part.incidence for part in parts if problem.pool and not spans_seed_areas[part.level]]
    samples = area_samples(problem, areas, levels, np.hstack([np.zeros((len(sample), 0), np.int8), *within]), findings)
    tallies, seeds = _tallies(parts), _seeds(areas, samples)
    growth, size, fixed, empty = _growth(problem, areas, seeds, tallies, levels, findings)
    prior = np.bincount(seeds.used, seeds.weight * growth[seeds.of_used], len(sample))
    known = Denominators(levels, tallies, seeds, size)
    parts = [with_ratio_cells(part, known, findings) if part.ratios else part for part in parts]
    parts = with_ends_joined(parts, tuple(problem.targets))
    limits = Limits.of(problem.bounds, sample)
    members = _members(problem, areas, samples, growth, prior, limits)
    zone_labels = np.array([labels.text(label) for label in levels[-1].areas], object)
    if empty.any():
        have = "1 zone has" if empty.sum() == 1 else f"{empty.sum():,} zones have"
        findings.warn(f"{have} no households ({labels.some(zone_labels[empty])}).")

    parts.sort(key=lambda part: part.level)
    incidence = np.hstack([part.incidence for part in parts])
    controls, ratios = _controls(parts, incidence), _ratios(parts)
    cells, slots = _cells([(part.level, part.grid) for part in parts], levels, controls)
    bases, base_of_zone = _bases(problem, geography, len(zones))
    records = Records(
        incidence=incidence,
        bases=bases,
        category=_categories(problem, ratios),
        stiffness=_stiffness(problem),
        by_category=isinstance(problem.divergence, SquaredShares),
        ratios=tuple(ratio for ratio in ratios if ratio.varies),
    )
    control_levels = np.array([control.level for control in controls])
    region = Region(
        zone_labels=zone_labels,
        size=size,
        base_of_zone=base_of_zone,
        cells=cells,
        slots=slots,
        level_ends=tuple((np.flatnonzero(np.diff(control_levels, append=-1)) + 1).tolist()),
        is_shared=np.array(spans_seed_areas)[control_levels],
    )
    zones_of = groups(np.where(empty, -1, areas.of_zone))
    if problem.borrow or kinds is not None:
        for area, own in zones_of.items():
            wanted = wanted_in(own, region, members[area]) & problem.borrow
            lacking = lacking_records(members[area].rows, incidence, wanted, kinds)
            members[area] = with_borrowed(members[area], lacking, size[own].sum(), limits, areas.labels[area], findings)
    blocks = _blocks(areas, zones_of, members, samples, records, region, findings)
    return Compiled(
        sample=sample,
        zones=zones,
        levels=levels,
        controls=controls,
        cells=cells,
        slots=slots,
        incidence=incidence,
        prior=prior,
        size=size,
        size_is_hard=bool(fixed.all()) and problem.scale_prior,
        area_of_zone=areas.of_zone,
        area_of_record=areas.of_record,
        blocks=blocks,
        warnings=tuple(findings.warnings),
        ratios=ratios,
    )


def _levels(zones: pd.DataFrame) -> tuple[Level, ...]:
    levels = [Level(None, pd.Index(["all"]), np.zeros(len(zones), int))]
    for name in zones:
        area_of_zone, areas = pd.factorize(zones[name])
        levels.append(Level(name, areas, area_of_zone))
    return tuple(levels)


def _seeds(areas: SeedAreas, samples: list[AreaSample]) -> Seeds:
    return Seeds(
        of_zone=areas.of_zone,
        of_used=np.repeat(np.arange(len(samples)), [len(own.rows) for own in samples]),
        used=np.concatenate([own.rows for own in samples]),
        weight=np.concatenate([own.weight for own in samples]),
    )


def _growth(
    problem: Declaration,
    areas: SeedAreas,
    seeds: Seeds,
    tallies: list[Tally],
    levels: tuple[Level, ...],
    findings: Findings,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each seed area's prior over its sample weight; each zone's households, if those are hard, and if hard at zero."""
    sampled = np.bincount(seeds.of_used, seeds.weight, len(areas.labels))
    size, fixed, guesses = zone_sizes(tallies, levels, seeds)
    empty = fixed & (size == 0)
    if not problem.scale_prior:
        size = size * (sampled / np.maximum(np.bincount(areas.of_zone, size), 1e-300))[areas.of_zone]
    is_settled = has_each_kind_given(tallies, problem.sample.is_group_quarters, len(levels) - 1)
    if not is_settled and (problem.scale_prior or len(size) > len(areas.labels)):
        unit = "the persons" if problem.sample.persons_only else "the households"
        if problem.sample.is_group_quarters.any():
            unit = "both the households and the group quarters"
        findings.warnings += [guess.announced(size, levels[-1], unit) for guess in guesses]
    growth = np.bincount(areas.of_zone, size) / np.where(sampled > 0, sampled, 1)
    return growth, size, fixed, empty


def _members(
    problem: Declaration,
    areas: SeedAreas,
    samples: list[AreaSample],
    growth: np.ndarray,
    prior: np.ndarray,
    limits: Limits,
) -> list[Members]:
    """Of each seed area. ``prior`` is each record's in all of them together."""
    is_pooled = any(own.pool_share for own in samples)
    members, so_far = [], np.zeros(len(prior))
    for area, own in enumerate(samples):
        has_prior = own.weight * growth[area] > 0
        rows, here = own.rows[has_prior], own.weight[has_prior] * growth[area]
        if is_pooled:
            unpooled = problem.sample.prior[rows] * growth[area]
            parts = np.array([so_far[rows], so_far[rows] + here]) / prior[rows]
            so_far[rows] += here
            members.append(limits.pooled(rows, here, areas.of_record[rows] != area, unpooled, parts))
        else:
            members.append(limits.members(rows, here))
    return [own.usable() for own in members]


def _blocks(
    areas: SeedAreas,
    zones_of: dict[int, np.ndarray],
    members: list[Members],
    samples: list[AreaSample],
    records: Records,
    region: Region,
    findings: Findings,
) -> tuple[Block, ...]:
    blocks, bare = [], []
    for area, zones in zones_of.items():
        label = labels.text(areas.labels[area])
        if len(members[area].rows):
            blocks.append(build_block(label, members[area], samples[area].pool_share, records, zones, region))
        else:
            bare.append(label)
    if bare:
        findings.warn(f"seed areas {labels.some(bare)} have no usable sample record, so their zones stay empty.")
    return tuple(blocks)


def _tallies(parts: list[Part]) -> list[Tally]:
    return [
        Tally(
            name=part.target.name,
            level=part.level,
            table=part.table,
            is_sum=part.target.sum is not None,
            counts=part.incidence.sum(axis=1),
            values=part.grid.fields["value"].sum(axis=1),
            hard=(part.grid.fields["hard"] & (part.grid.fields["margin"] == 0)).all(axis=1),
            importance=float(part.grid.fields["importance"].mean()),
        )
        for part in parts
        if is_total(part.target) and part.incidence.min(initial=0) >= 0
    ]


def _controls(parts: list[Part], incidence: np.ndarray) -> tuple[Control, ...]:
    keys = [(part, index) for part in parts for index in range(len(part.grid.categories))]
    order = np.argsort(np.argsort([part.position for part, _ in keys], kind="stable"))
    controls = []
    for column, (part, index) in enumerate(keys):
        target, categories = part.target, part.grid.categories[index]
        name = control_name(target, categories)
        is_sum = bool(target.sum or target.mean)
        amounts = part.ratios[index].amounts[:, 0] if part.ratios else incidence[:, column]
        entries = np.abs(amounts[amounts != 0]) if is_sum else np.zeros(0)
        scale = float(entries.mean()) if len(entries) else 1.0
        control = Control(
            name=name,
            target=part.position,
            level=part.level,
            of=target.of,
            categories=categories,
            scale=scale,
            order=int(order[column]),
            table=part.table,
            is_sum=is_sum,
            is_total=is_total(target),
        )
        controls.append(control)
    return tuple(controls)


def _ratios(parts: list[Part]) -> tuple[Ratio, ...]:
    """Each with the number of its control."""
    by_control = [ratio for part in parts for ratio in part.ratios or [None] * len(part.grid.categories)]
    return tuple(replace(ratio, control=k) for k, ratio in enumerate(by_control) if ratio is not None)


def _cells(
    grids: list[tuple[int, Grid]], levels: tuple[Level, ...], declared: tuple[Control, ...]
) -> tuple[Cells, np.ndarray]:
    """All cells, by level, then area, then control; and the cell of each control in each zone.

    ``grids`` are those of the targets, each with its level.
    """
    pieces: dict[str, list[np.ndarray]] = {}
    slots, controls, start = [], 0, 0
    for index, level in enumerate(levels):
        own = [grid.fields for own_level, grid in grids if own_level == index]
        if not own:
            continue
        fields = {name: np.hstack([grid[name] for grid in own]) for name in own[0]}
        areas, width = fields["value"].shape
        fields["area"], fields["control"] = np.mgrid[:areas, controls : controls + width]
        for name, values in fields.items():
            pieces.setdefault(name, []).append(values.ravel())
        slots.append(start + level.area_of_zone[:, None] * width + np.arange(width))
        controls, start = controls + width, start + areas * width
    flat = {name: np.concatenate(values) for name, values in pieces.items()}
    typical = np.concatenate([grid.fields["importance"].mean(axis=0) for _, grid in grids])
    flat["importance"] = flat["importance"] / (np.median(typical) or 1)
    flat |= _in_records(flat, np.array([control.scale for control in declared])[flat["control"]])
    for values in flat.values():
        values.setflags(write=False)
    return Cells(**{name: shrunk(values) for name, values in flat.items()}), np.hstack(slots)


def _in_records(cells: dict[str, np.ndarray], scale: np.ndarray) -> dict[str, np.ndarray]:
    """The fields of the relative loss, which counts a sum in typical records."""
    comes_first = cells["relative_priority"] > 0
    least = np.where(comes_first, _LEAST_AIM_FIRST, _LEAST_AIM) * scale
    return {
        "relative": cells["relative"] / scale,
        "relative_priority": cells["relative_priority"] / scale,
        "aim": np.where(comes_first | (cells["relative"] > 0), np.fmax(cells["value"], least), 1.0),
    }


def _categories(problem: Declaration, ratios: tuple[Ratio, ...]) -> np.ndarray | None:
    records = problem.sample.records
    if problem.categories and any(ratio.varies for ratio in ratios):
        raise InputError(
            "`categories` cannot go with a quantile, or with a ratio whose denominator no hard target fixes. "
            "Leave out one of the two."
        )
    if problem.categories:
        return distinct_rows(*(labels.sorted_codes(labels.column(records, name))[0] for name in problem.categories))[1]
    if problem.terms or problem.constraints or not (problem.divergence is None or problem.divergence.mergeable):
        return np.arange(len(records))
    return None


def _stiffness(problem: Declaration) -> np.ndarray | None:
    given, sample, divergence = problem.divergence_weights, problem.sample, problem.divergence
    if given is None:
        return None
    if divergence is None or not divergence.mergeable or isinstance(divergence, SquaredShares):
        raise InputError(
            "`divergence_weights` need a divergence that is a sum of prior * f(x / prior), such as entropy."
        )
    own = labels.column(sample.records, given, sample.source) if isinstance(given, str) else given.reindex(sample.ids)
    values = labels.numbers(own, "`divergence_weights`")
    if (bad := ~((values > 0) & (values < np.inf))).any():
        raise InputError(
            f"`divergence_weights` must be finite and above zero, and are not for ids {labels.some(sample.ids[bad])}."
        )
    return values


def _bases(problem: Declaration, geography: Geography | None, zones: int) -> tuple[np.ndarray | None, np.ndarray]:
    base = problem.base
    if base is None:
        return None, np.zeros(zones, int)
    if geography is None or base.columns.name is None:
        raise InputError("`base` needs a geography, and its columns need the name of a crosswalk column.")
    kinds = geography.attribute(base.columns.name)
    base_of_zone = labels.match(kinds, base.columns)
    if (base_of_zone < 0).any():
        raise InputError(f"`base` has no column for {kinds.name} {labels.some(kinds[base_of_zone < 0].unique())}.")
    rows = labels.match(problem.sample.ids, base.index)
    weights = base.to_numpy(float)[rows]
    bad = (rows < 0) | ~(np.isfinite(weights) & (weights >= 0)).all(axis=1)
    if bad.any():
        raise InputError(f"`base` lacks a finite weight, zero or more, for ids {labels.some(problem.sample.ids[bad])}.")
    return weights / np.maximum(problem.sample.prior, 1e-300)[:, None], base_of_zone

"""Pool the samples of seed areas: each takes a share of its prior from the records of the areas around it.

With a share a, a seed area's prior is (1 - a) times its own records and a times its *pool*, which holds its own and
those of the areas around. These lie in *rings*: the rest of the smallest larger area, the rest of the next, and so on
to the whole sample. *Donors* are the records of other areas that stand for the pool.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from popopt import labels
from popopt.compile.arrays import Level
from popopt.compile.pool_share import Evidence, best_lent_shares, evidence_of, names_a_place
from popopt.compile.seed_areas import SeedAreas, groups
from popopt.compile.traits import attributes_of
from popopt.errors import Findings, no_effect
from popopt.model.declaration import AUTO, Declaration

MOST_DONORS = 3_000  # of one seed area, so that work and memory grow only in proportion to the region
_NEXT_RING = 0.25  # what a record counts for, against one of the ring within


class AreaSample(NamedTuple):
    """The records that a seed area starts from. Their weights add up to those of its own, if it has any."""

    rows: np.ndarray  # in order
    weight: np.ndarray
    pool_share: float = 0.0


class _Donors(NamedTuple):
    rows: np.ndarray
    weight: np.ndarray
    part: float  # of the pool: all that is not the area's own


def area_samples(
    problem: Declaration, areas: SeedAreas, levels: tuple[Level, ...], controlled: np.ndarray, findings: Findings
) -> list[AreaSample]:
    """Of each seed area. ``controlled`` is the incidence of the controls that targets set within seed areas."""
    weight = problem.sample.prior
    rows_of = groups(np.where(weight > 0, areas.of_record, -1))
    own = [rows_of.get(area, np.zeros(0, int)) for area in range(len(areas.labels))]
    unpooled = [AreaSample(rows, weight[rows]) for rows in own]
    if not problem.pool:
        return unpooled
    if all(len(rows) == np.count_nonzero(weight) for rows in own):
        findings.warn(no_effect(["pool"], "the whole sample is of one seed area, so there is nothing to lend"))
        return unpooled

    attributes = attributes_of(problem.sample, skip=lambda column, owner: names_a_place(column, owner, problem.sample))
    in_order = np.lexsort([*attributes.of_records.T[::-1], problem.sample.sizes])
    in_order = in_order[weight[in_order] > 0]
    donors = list(_donors(areas, levels, in_order, weight, own))
    if problem.pool == AUTO:
        evidence = [
            evidence_of(problem.sample, attributes, controlled, rows, lent.rows, lent.weight)
            for rows, lent in zip(own, donors, strict=True)
        ]
        shares = _chosen_shares(evidence, donors)
    else:
        shares = [float(problem.pool)] * len(own)
    typical = float(np.mean([area.weight.sum() for area in unpooled if len(area.rows)] or [weight.sum()]))
    return [_mixed(*parts, typical) for parts in zip(unpooled, donors, shares, strict=True)]


def _chosen_shares(evidence: list[Evidence | None], donors: list[_Donors]) -> list[float]:
    """To two decimals: more would only pretend to be known."""
    lent = best_lent_shares(evidence)
    return [round(float(min(share / max(own.part, 1e-300), 1)), 2) for share, own in zip(lent, donors, strict=True)]


def _mixed(own: AreaSample, donors: _Donors, share: float, typical_weight: float) -> AreaSample:
    """An area with no record of its own takes all from its donors, whatever the share."""
    if not len(own.rows):
        return AreaSample(donors.rows, donors.weight * (typical_weight / donors.weight.sum()), 1.0)
    lent = share * donors.part
    if lent == 0:
        return own
    rows = np.concatenate([own.rows, donors.rows])
    # In a sum of weights that differ by 1e16, the area's own would vanish.
    kept = max(1 - lent, 1e-12)
    weight = np.concatenate([kept * own.weight, donors.weight * (lent * own.weight.sum() / donors.weight.sum())])
    order = np.argsort(rows)
    return AreaSample(rows[order], weight[order], share)


def _donors(
    areas: SeedAreas, levels: tuple[Level, ...], in_order: np.ndarray, weight: np.ndarray, own: list[np.ndarray]
) -> Iterator[_Donors]:
    """For each seed area: ring after ring, until there are enough. ``in_order`` has like records side by side."""
    parents = _parents(areas, levels)
    area_in_order = areas.of_record[in_order]
    for area, label in enumerate(areas.labels):
        # The last entry is for the records outside the geography, whose area is -1.
        ring_of_area = np.append((parents != parents[:, [area]]).sum(axis=0), len(parents) + 1)
        ring_of_area[area] = -1
        ring = ring_of_area[area_in_order]
        start = np.random.default_rng(labels.stream(0, "donors", labels.text(label))).random()
        rows, weights = np.zeros(0, int), np.zeros(0)
        in_pool, counts_for = 0.0, 1.0
        for number in range(len(parents) + 2):
            candidates = in_order[ring == number]
            if len(candidates) and len(rows) < MOST_DONORS:
                taken = _evenly(candidates, MOST_DONORS - len(rows), start)
                rows, weights = np.append(rows, taken), np.append(weights, counts_for * weight[taken])
                in_pool += counts_for * weight[candidates].sum()
                counts_for *= _NEXT_RING
        order = np.argsort(rows)
        yield _Donors(rows[order], weights[order], in_pool / (in_pool + weight[own[area]].sum()))


def _parents(areas: SeedAreas, levels: tuple[Level, ...]) -> np.ndarray:
    """(levels, seed areas) the area that each lies in, at the levels whose borders no seed area crosses."""
    by_level = pd.DataFrame({depth: level.area_of_zone for depth, level in enumerate(levels)}).groupby(areas.of_zone)
    is_whole = (by_level.nunique() == 1).all()
    return by_level.first().loc[:, is_whole].to_numpy().T


def _evenly(rows: np.ndarray, most: int, start: float) -> np.ndarray:
    """All of them, or a systematic sample. Each seed area starts elsewhere, so that the same few do not lend to all."""
    if len(rows) <= most:
        return rows
    return rows[((np.arange(most) + start) * (len(rows) / most)).astype(int)]

"""Split a problem by seed area, and merge households that no target can tell apart."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from popopt.compile.arrays import Block
from popopt.compile.bounds import Members
from popopt.compile.cells import Cells
from popopt.compile.ratio import Ratio
from popopt.row_keys import distinct_rows


@dataclass(frozen=True)
class Records:
    """Arrays over the sample."""

    incidence: np.ndarray
    bases: np.ndarray | None  # (records, G) weights under each base distribution, over those of the sample
    category: np.ndarray | None  # types that the user defined
    stiffness: np.ndarray | None
    by_category: bool  # whether base distributions are those of whole types, and so need not split them
    ratios: tuple[Ratio, ...]  # those that vary


@dataclass(frozen=True)
class Region:
    """Arrays over all zones, cells and controls, of which each block takes its part."""

    zone_labels: np.ndarray
    size: np.ndarray
    base_of_zone: np.ndarray
    cells: Cells
    slots: np.ndarray
    level_ends: tuple[int, ...]
    is_shared: np.ndarray  # (K,) whether some area of the control's level spans several seed areas


def build_block(
    label: str, given: Members, pool_share: float, records: Records, zones: np.ndarray, region: Region
) -> Block:
    cell_ids, local = np.unique(region.slots[zones], return_inverse=True)
    own, local = region.cells[cell_ids], local.reshape(len(zones), -1).astype(np.int32)
    kind = _types(given, records, own, local)
    order = np.argsort(kind, kind="stable")
    members, prior, lower, upper = given.taken(order)
    kind = kind[order]
    starts = np.flatnonzero(np.diff(kind, prepend=-1))
    share = prior / np.add.reduceat(prior, starts)[kind]
    incidence = records.incidence[members[starts]]
    if records.category is not None and (incidence[kind] != records.incidence[members]).any():
        incidence = np.add.reduceat(records.incidence[members] * share[:, None], starts)
    used_bases, base = np.unique(region.base_of_zone[zones], return_inverse=True)
    bases = prior[:, None] if records.bases is None else prior[:, None] * records.bases[members][:, used_bases]
    shares = np.add.reduceat(bases, starts)
    return Block(
        label=label,
        zones=zones,
        zone_labels=tuple(region.zone_labels[zones]),
        size=region.size[zones],
        shares=shares / np.maximum(shares.sum(axis=0), 1e-300),
        base_of_zone=base,
        incidence=incidence,
        lower=np.maximum.reduceat(lower / share, starts),
        upper=np.minimum.reduceat(upper / share, starts),
        stiffness=None if records.stiffness is None else np.add.reduceat(records.stiffness[members] * share, starts),
        cell_ids=cell_ids,
        cells=own,
        slots=local,
        level_ends=region.level_ends,
        shared_controls=int(region.is_shared.sum()),
        members=members,
        member_type=kind,
        member_share=share,
        member_lower=lower,
        member_upper=upper,
        ratios=tuple(ratio.of_rows(members[starts]) for ratio in records.ratios),
        pool_share=pool_share,
    )


def _types(given: Members, records: Records, cells: Cells, slots: np.ndarray) -> np.ndarray:
    members = given.rows
    if records.category is not None:
        return np.unique(records.category[members], return_inverse=True)[1]
    # Hard and important controls lead the order of types, so that a systematic draw is stratified by them.
    rank = np.lexsort((-np.arange(slots.shape[1]), -cells.importance[slots].mean(0), ~cells.hard[slots].any(0)))
    kind = distinct_rows(records.incidence[members][:, rank])[1]
    for ratio in records.ratios:
        kind = distinct_rows(kind, ratio.of_rows(members).keys(cells.asked[slots[:, ratio.control]]))[1]
    factors = [np.minimum(limit / given.prior, 1e300) for limit in (given.lower, given.upper)]
    if records.bases is not None and not records.by_category:
        factors += list(records.bases[members].T)
    if records.stiffness is not None:
        factors.append(records.stiffness[members])
    # Members share a weight in proportion to their priors, so all else must be in that proportion too.
    keys = np.round(np.log(np.column_stack(factors) + 1e-300), 10)
    return kind if (keys == keys[0]).all() else distinct_rows(kind, keys)[1]

"""Lend a seed area the records that it lacks from the wider region."""

from __future__ import annotations

from typing import Any

import numpy as np

from popopt import labels
from popopt.compile.blocks import Region
from popopt.compile.bounds import Limits, Members
from popopt.errors import Findings


def borrowed_share(regional: Any, sample_size: float) -> Any:
    """A kind that a sample of n records lacks is unlikely to be commoner than 1 / n (PopGen's cap)."""
    return np.minimum(regional, 1 / max(sample_size, 1))


def wanted_in(zones: np.ndarray, region: Region, members: Members) -> np.ndarray:
    """(K,) the controls with a positive target in these zones, which their seed area must meet by itself."""
    wanted = ((region.cells.value > 0) & (region.cells.side >= 0))[region.slots[zones]].any(axis=0)
    return wanted & ~region.is_shared if len(members.rows) else wanted


def lacking_records(
    members: np.ndarray, incidence: np.ndarray, wanted: np.ndarray, kinds: np.ndarray | None
) -> list[np.ndarray]:
    """The records of each code of ``kinds`` that no member has, and of each wanted control that none adds to."""
    lacking = [] if kinds is None else [kinds == kind for kind in np.setdiff1d(kinds, kinds[members])]
    return lacking + [incidence[:, k] != 0 for k in np.flatnonzero(wanted & ~incidence[members].any(axis=0))]


def with_borrowed(
    members: Members, lacking: list[np.ndarray], households: float, limits: Limits, area: Any, findings: Findings
) -> Members:
    """A seed area's members with the records of each lacking kind."""
    weight, sample_size = limits.sample.prior, len(members.rows)
    share = np.zeros(len(weight))
    for kind in lacking:
        if (donors := weight * kind).any():
            share = np.maximum(share, donors / donors.sum() * borrowed_share(donors.sum() / weight.sum(), sample_size))
    share[members.rows] = 0
    rows = np.flatnonzero(share)
    if not len(rows):
        return members
    findings.warn(f"the seed area {labels.text(area)} borrows {len(rows):,} records from the wider region.")
    own_share = max(1 - share.sum(), 0.1) if sample_size else share.sum()
    return members.joined(limits.members(rows, households * share[rows] / own_share, is_lent=True).usable())

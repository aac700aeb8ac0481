"""Lend a seed area the records that it lacks from the wider region."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from popopt.compile.blocks import Records, Region
from popopt.compile.bounds import weight_limits
from popopt.errors import Findings
from popopt.model.declaration import Declaration


def borrowed_share(regional: Any, sample_size: float) -> Any:
    """A kind that a sample of n records lacks is unlikely to be commoner than 1 / n (PopGen's cap)."""
    return np.minimum(regional, 1 / max(sample_size, 1))


def lacking_for_targets(members: np.ndarray, records: Records, zones: np.ndarray, region: Region) -> list[np.ndarray]:
    """For each positive target of these zones that no member counts towards, the records that do."""
    wanted = ((region.cells.value > 0) & (region.cells.side >= 0))[region.slots[zones]].any(axis=0)
    if len(members):
        wanted &= ~region.is_shared  # other seed areas can meet those
    lacking = wanted & ~records.incidence[members].any(axis=0)
    return [records.incidence[:, k] != 0 for k in np.flatnonzero(lacking)]


def borrow(
    problem: Declaration,
    members: np.ndarray,
    records: Records,
    lacking: list[np.ndarray],
    size: float,
    label: str,
    findings: Findings,
) -> tuple[np.ndarray, Records]:
    """The area's members with the records of each lacking kind, and the records with their lent priors."""
    weight = problem.sample.prior
    share = np.zeros(len(weight))
    for kind in lacking:
        if (donors := weight * kind).any():
            share = np.maximum(share, donors / donors.sum() * borrowed_share(donors.sum() / weight.sum(), len(members)))
    share[members] = 0
    if not share.any():
        return members, records
    lent = share > 0
    findings.warn(f"the seed area {label} borrows {lent.sum():,} records from the wider region.")
    prior = np.where(lent, size * share / (max(1 - share.sum(), 0.1) if len(members) else share.sum()), records.prior)
    caps = replace(problem.bounds, min_ratio=None, min_weight=None)
    upper = np.where(lent, weight_limits(caps, problem.sample, prior)[1], records.upper)
    everyone = np.union1d(members, np.flatnonzero(lent & (upper > 0)))
    return everyone, replace(records, prior=prior, lower=np.where(lent, 0, records.lower), upper=upper)

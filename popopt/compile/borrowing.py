"""Lend a seed area the records that it lacks from the wider region."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from popopt.compile.blocks import Records
from popopt.errors import Findings

if TYPE_CHECKING:
    from popopt.model.problem import Problem


def borrowed_share(regional: Any, sample_size: float) -> Any:
    """A kind that a sample of n records lacks is unlikely to be commoner than 1 / n (PopGen's cap)."""
    return np.minimum(regional, 1 / max(sample_size, 1))


def borrow(
    problem: Problem,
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
    upper = np.where(
        lent, replace(problem.bounds, min_ratio=None, min_weight=None)._limits(problem.sample, prior)[1], records.upper
    )
    everyone = np.union1d(members, np.flatnonzero(lent & (upper > 0)))
    return everyone, replace(records, prior=prior, lower=np.where(lent, 0, records.lower), upper=upper)

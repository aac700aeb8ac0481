"""Lend a seed area the records that it lacks from the wider region."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from popopt.compile.blocks import Records
from popopt.errors import Findings

if TYPE_CHECKING:
    from popopt.model.problem import Problem


def borrow(
    problem: Problem, members: np.ndarray, records: Records, wanted: np.ndarray, size: float, label: str, findings: Findings
) -> tuple[np.ndarray, Records]:
    """The area's members with those borrowed for the ``wanted`` controls, and the records with their lent priors."""
    weight = problem.sample.prior
    share = np.zeros(len(weight))
    for control in np.flatnonzero(wanted & ~records.incidence[members].any(axis=0)):
        donors = weight * (records.incidence[:, control] != 0)
        if donors.any():
            regional = donors.sum() / weight.sum()
            share = np.maximum(share, donors / donors.sum() * min(regional, 1 / max(len(members), 1)))
    share[members] = 0
    if not share.any():
        return members, records
    lent = share > 0
    findings.warn(f"the seed area {label} borrows {lent.sum():,} records from the wider region.")
    prior = np.where(lent, size * share / (1 if len(members) else share.sum()), records.prior)
    upper = np.where(lent, replace(problem.bounds, min_ratio=None, min_weight=None).limits(problem.sample, prior)[1], records.upper)
    everyone = np.union1d(members, np.flatnonzero(lent & (upper > 0)))
    return everyone, replace(records, prior=prior, lower=np.where(lent, 0, records.lower), upper=upper)

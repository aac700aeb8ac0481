"""The numerator and the denominator of a mean, a share, a ratio or a quantile, in each sample record."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from popopt.compile.incidence import count, per_person
from popopt.compile.ratio import NO_AMOUNT, Ratio
from popopt.errors import Findings, InputError
from popopt.model.expression import Scope
from popopt.model.sample import Sample
from popopt.model.target import UNITS, Target, dimensions_of, quantile_of

_AS_A_TOTAL: dict[str, Any] = {
    "mean": None,
    "median": None,
    "quantile": None,
    "per": None,
    "share": False,
    "percent": False,
}
_NO_TABLE: dict[str, Any] = {"by": (), "bins": {}, "merge": {}}


def count_ratios(
    target: Target, categories: list[tuple[Any, ...]], sample: Sample, scope: Callable[[str], Scope], findings: Findings
) -> tuple[Ratio, ...]:
    """One for each category. They do not know their controls yet."""

    def counted(by_row: bool = False, **changes: Any) -> np.ndarray:
        total = target.replace(**_AS_A_TOTAL | changes)
        own = categories if dimensions_of(total) else [()]
        return count(total, own, sample, scope(total.of), findings, by_row).astype(float)

    if (quantile := quantile_of(target)) is not None:
        owner = sample.owner if per_person(target, sample) else np.arange(len(sample))
        columns = zip(counted(by_row=True, sum=quantile[0]).T, counted(by_row=True).T > 0, counted().T, strict=True)
        ties_are_above = target.relation == "at_least"
        return tuple(
            Ratio(-1, _by_record(amounts[inside], owner[inside], len(sample)), base, float(quantile[1]), ties_are_above)
            for amounts, inside, base in columns
        )
    numerators = counted(sum=target.mean or target.sum)
    bases = np.broadcast_to(counted(**_denominator(target)), numerators.shape)
    if (bases < 0).any():
        raise InputError("some records add a negative amount to the denominator. Choose another `per`.")
    whole = 100.0 if target.percent else 1.0
    return tuple(Ratio(-1, numerators[:, [k]], bases[:, k], whole=whole) for k in range(len(categories)))


def _denominator(target: Target) -> dict[str, Any]:
    """How it differs from the numerator."""
    if target.mean:
        return {}
    if target.per in UNITS:
        return _NO_TABLE | {"of": target.per, "where": None, "sum": None}
    if target.per:
        return _NO_TABLE | {"where": None, "sum": target.per}
    return _NO_TABLE if dimensions_of(target) else {"where": None}


def _by_record(amounts: np.ndarray, owner: np.ndarray, records: int) -> np.ndarray:
    """(records, c) the amounts of each record, the largest first."""
    order = np.lexsort((-amounts, owner))
    place = np.arange(len(order)) - np.searchsorted(owner[order], owner[order])
    table = np.full((records, place.max(initial=0) + 1), NO_AMOUNT)
    table[owner[order], place] = amounts[order]
    return table

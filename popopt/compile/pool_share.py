"""How much of its prior a seed area should take from its donors, judged from the sample alone.

Let m and d be the mean traits of the area's own records and of its donors, less what the controls explain, since the
fit sets that anyway. They have sampling variances v and u, and differ in truth by t. Then (1 - l) m + l d predicts a
record of the area that was left out best at

    l = v / (v + u + t),    and |m - d|**2 - v - u estimates t.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from popopt.compile.traits import Attributes
from popopt.model.sample import Sample

_RECORDS_PER_CONTROL = 2  # with fewer, a regression on the controls explains chance
_LEAST_EXPANSION = 1.02  # weights with a smaller mean may be scaled to 1, and then do not tell the sample's rate


class Evidence(NamedTuple):
    """Of one seed area. The first three are in units of one record's variance."""

    own_variance: float
    donors_variance: float
    difference: float  # the estimate of t, which chance can make negative
    unsampled: float  # the share of its households that are not in the sample


def names_a_place(column: pd.Series, owner: np.ndarray, sample: Sample) -> bool:
    """Whether a column is a code of larger or smaller areas, or an id. Seed areas differ in those by definition."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    area, areas = pd.factorize(sample.records[sample.seed_area])
    pairs = len(pd.unique(area[owner] * len(distinct) + codes))
    is_measured = pd.api.types.is_float_dtype(column) and bool((column.dropna() % 1 != 0).any())
    return pairs <= len(areas) or (pairs == len(distinct) and not is_measured)


def evidence_of(
    sample: Sample,
    attributes: Attributes,
    controlled: np.ndarray,
    own: np.ndarray,
    donors: np.ndarray,
    donors_weight: np.ndarray,
) -> Evidence | None:
    """None for an area that has no record of its own, or no donor."""
    if not len(own) or not len(donors):
        return None
    rows = np.concatenate([own, donors])
    shares = [weight / weight.sum() for weight in (sample.prior[own], donors_weight)]
    traits, gap = _centred(attributes.of_rows(sample, rows).traits().astype(float), *shares)
    freedom = len(rows) - 2
    if len(rows) > _RECORDS_PER_CONTROL * controlled.shape[1]:
        controls, gap_in_controls = _centred(controlled[rows].astype(float), *shares)
        scale = np.maximum(np.abs(controls).max(axis=0), 1e-300)
        slopes, _, rank, _ = np.linalg.lstsq(controls / scale, traits, rcond=1e-8)
        traits, gap = traits - controls / scale @ slopes, gap - gap_in_controls / scale @ slopes
        freedom -= int(rank)
    variance = float(np.sum(traits**2)) / max(freedom, 1)
    own_variance, donors_variance = (float(share @ share) for share in shares)
    # Traits are whole numbers, so anything less is the regression's rounding error.
    difference = float(gap @ gap) / max(variance, 1e-9) - own_variance - donors_variance
    sampled = len(own) / sample.prior[own].sum() if sample.prior[sample.prior > 0].mean() >= _LEAST_EXPANSION else 0.0
    return Evidence(own_variance, donors_variance, difference, max(1 - sampled, 0.0))


def _centred(values: np.ndarray, own: np.ndarray, donors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row less the weighted mean of its side, and the difference of the two means."""
    first, second = values[: len(own)], values[len(own) :]
    own_mean, donors_mean = own @ first, donors @ second
    return np.vstack([first - own_mean, second - donors_mean]), own_mean - donors_mean


def best_lent_shares(evidence: list[Evidence | None]) -> list[float]:
    """l for each seed area, times the share of its households that the sample does not already hold."""
    known = [own for own in evidence if own is not None]
    if not known:
        return [0.0] * len(evidence)
    precision = [1 / (own.own_variance + own.donors_variance + max(own.difference, 0)) for own in known]
    common = float(np.average([own.difference for own in known], weights=precision))
    return [0.0 if own is None else _best_lent_share(own, common) for own in evidence]


def _best_lent_share(area: Evidence, common_difference: float) -> float:
    def lent_share(difference: float) -> float:
        return area.own_variance / (area.own_variance + area.donors_variance + max(difference, 0))

    # The noisier an area's sample, the less it can tell how far it differs, and the more the other areas must.
    doubt = lent_share(max(common_difference, area.difference))
    return area.unsampled * lent_share(doubt * common_difference + (1 - doubt) * area.difference)

"""The bounds as a least and a greatest weight for each record that a seed area may use."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from popopt import labels
from popopt.errors import InputError
from popopt.model.bounds import Bounds
from popopt.model.sample import Sample

_FEWEST_TO_DEAL = 2  # a record that may have fewer whole copies is a weight, and its cap is split in fractions
_GOLDEN = 0.6180339887498949  # its multiples spread evenly, so that each record's copies go to other areas


class Members(NamedTuple):
    """The records of one seed area, its own and those lent to it, with their prior weights and bounds there."""

    rows: np.ndarray  # of the sample, in order
    prior: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def taken(self, which: np.ndarray) -> Members:
        return Members(*(values[which] for values in self))

    def usable(self) -> Members:
        return self.taken((self.upper > 0) & (self.prior > 0))

    def joined(self, others: Members) -> Members:
        both = Members(*(np.concatenate(pair) for pair in zip(self, others, strict=True)))
        return both.taken(np.argsort(both.rows))


@dataclass(frozen=True)
class Limits:
    """`Bounds`, by record."""

    sample: Sample
    min_ratio: np.ndarray
    max_ratio: np.ndarray
    min_weight: np.ndarray
    max_weight: np.ndarray

    @staticmethod
    def of(bounds: Bounds, sample: Sample) -> Limits:
        return Limits(
            sample=sample,
            min_ratio=_read(bounds.min_ratio, sample, 0),
            max_ratio=_read(bounds.max_ratio, sample, np.inf),
            min_weight=_read(bounds.min_weight, sample, 0),
            max_weight=_read(bounds.max_weight, sample, np.inf),
        )

    def members(self, rows: np.ndarray, prior: np.ndarray, is_lent: np.ndarray | bool = False) -> Members:
        """The bounds as declared, for priors above zero. A lent record has no least weight."""
        upper = np.minimum(self.max_ratio[rows] * prior, self.max_weight[rows])
        return self._up_to(upper, rows, prior, is_lent)

    def pooled(
        self, rows: np.ndarray, prior: np.ndarray, is_lent: np.ndarray, unpooled: np.ndarray, parts: np.ndarray
    ) -> Members:
        """For records whose prior would be ``unpooled`` without pooling.

        ``parts`` is (2, records): the part of each one's whole prior that lies in earlier areas, and up to this one.
        """
        least = np.where(is_lent, 0, self.min_weight[rows])
        room, chance = self._part_of_room(rows, parts, is_lent)
        prior = _thinned(prior, np.where(least > 0, 1, chance), is_lent)
        # Pooling makes priors small. That alone must not forbid a whole copy, or the record's own least weight.
        spared = np.minimum(np.maximum(least, 1), self.max_ratio[rows] * unpooled)
        by_ratio = np.maximum(self.max_ratio[rows] * np.maximum(prior, 1e-300), spared)
        return self._up_to(np.minimum(by_ratio, least + room), rows, prior, is_lent)

    def _part_of_room(self, rows: np.ndarray, parts: np.ndarray, is_lent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """This area's part of what lies between the least and the greatest weight, in whole copies.

        A part below one copy becomes one or none, by systematic sampling over the areas. The second array is the factor
        that makes up for that in the prior.
        """
        room = self.max_weight[rows] - self.min_weight[rows]
        is_dealt = np.isfinite(room) & (room >= _FEWEST_TO_DEAL)
        copies = np.floor(np.where(is_dealt, room, 0))
        before, after = np.floor(parts.round(12) * copies + (rows + 0.5) * _GOLDEN % 1)
        expected = (parts[1] - parts[0]) * copies
        dealt = after - before + np.where(is_lent, 0, np.where(is_dealt, room, 0) - copies)
        factor = np.where(is_dealt & (expected < 1), (after - before) / np.maximum(expected, 1e-300), 1)
        return np.where(is_dealt, dealt, room * np.maximum(parts[1] - parts[0], 1e-300)), factor

    def _up_to(self, upper: np.ndarray, rows: np.ndarray, prior: np.ndarray, is_lent: np.ndarray | bool) -> Members:
        lower = np.where(is_lent, 0, np.maximum(self.min_ratio[rows] * prior, self.min_weight[rows]))
        crossed = np.flatnonzero(lower > upper * (1 + 1e-12))
        if len(crossed):
            raise InputError(
                f"bounds: the least weight exceeds the greatest for ids {labels.some(self.sample.ids[rows[crossed]])} "
                f"(the first has {lower[crossed[0]]:.4g} and {upper[crossed[0]]:.4g}). Widen the bounds."
            )
        return Members(rows, prior, np.minimum(lower, upper), upper)


def _thinned(prior: np.ndarray, factor: np.ndarray, is_lent: np.ndarray) -> np.ndarray:
    """The own and the lent records each keep their sum, if any of them is left."""
    result = prior * factor
    if (factor == 1).all() or not result.any():
        return prior
    for side in (is_lent, ~is_lent):
        result[side] *= prior[side].sum() / max(result[side].sum(), 1e-300) if result[side].any() else 0
    return result * (prior.sum() / result.sum())


def _read(limit: float | str | None, sample: Sample, default: float) -> np.ndarray:
    if not isinstance(limit, str):
        return np.broadcast_to(float(default if limit is None else limit), len(sample))
    values = labels.numbers(labels.column(sample.records, limit, sample.source), f"the bound {limit!r}")
    bad = (values < 0) | (np.isinf(values) & (default == 0))
    if bad.any():
        raise InputError(f"the bound {limit!r} is negative or infinite for ids {labels.some(sample.ids[bad])}.")
    return np.where(np.isnan(values), default, values)

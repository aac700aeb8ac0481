"""What a rounder is given: one seed area."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from popopt import labels
from popopt.compile.arrays import Block
from popopt.compile.traits import Attributes


def nearness(totals: np.ndarray) -> np.ndarray:
    """A fitted total this near to a whole number is that number. A solver's error grows with the root of the total."""
    return np.clip(1e-5 * np.sqrt(np.abs(totals)), 1e-3, 0.49)


def whole_sizes(fitted: np.ndarray) -> np.ndarray:
    """Round so that running sums stay nearest. A run of zones with a whole sum then keeps it."""
    nearest = np.round(fitted)
    return systematic(np.where(np.abs(fitted - nearest) < nearness(fitted), nearest, fitted), 0.5)


@dataclass(frozen=True, eq=False)
class Area:
    """The weights of one seed area, with R rows (households or types), Z zones and K controls."""

    weights: np.ndarray  # (R, Z)
    counts_persons: np.ndarray  # (K,) whether a control counts the persons of households
    _block: Block
    _seed: int
    _scale: np.ndarray  # (K,) the size of a typical entry
    _least_miss: bool  # whether the fit made the weighted miss as small as it can be
    _attributes: Attributes  # of the block's members, in their order
    _sizes: np.ndarray | None = None  # `households`, where a hard total ties them to those of other seed areas

    @cached_property
    def incidence(self) -> np.ndarray:
        """(R, K) what a row adds to each control. Zero where that differs by zone, as for a quantile."""
        return self._block.incidence.astype(float)

    @cached_property
    def totals(self) -> np.ndarray:
        """(Z, K) the fitted total of each control in each zone, at whatever level its target is."""
        return self.weights.T @ self.incidence

    @cached_property
    def households(self) -> np.ndarray:
        """(Z,) how many households each zone must get. Fractions are rounded so that running sums stay nearest."""
        return whole_sizes(self.weights.sum(axis=0)) if self._sizes is None else self._sizes

    @property
    def in_zones(self) -> np.ndarray:
        """(K,) the controls of the finest level that has any."""
        return np.arange(len(self._scale)) >= self._block.level_spans[-1][0]

    def zone_by_zone(self, function: Callable[[np.ndarray, int, np.random.Generator], np.ndarray]) -> np.ndarray:
        """(R, Z) counts from ``function(weights, households, random)`` of each zone that has households."""
        counts = np.zeros(self.weights.shape, np.int64)
        for zone in np.flatnonzero(self.households).tolist():
            counts[:, zone] = function(self.weights[:, zone], int(self.households[zone]), self.random(zone))
        return counts

    def random(self, zone: int | None = None) -> np.random.Generator:
        """A new stream, the same for the same seed and zone label. Without a zone it is the area's."""
        return np.random.default_rng(_stream(self._block, self._seed, zone, ""))


class BlockArea(Area):
    """The area that popopt hands to every rounder. Its own rounders also use what is here, which may change."""

    @property
    def block(self) -> Block:
        return self._block

    @property
    def scale(self) -> np.ndarray:
        return self._scale

    @property
    def least_miss(self) -> bool:
        return self._least_miss

    def cell_totals(self, kinds: np.ndarray, by_zone: np.ndarray) -> np.ndarray:
        """By cell, for a list of households and its (Z, K) totals. Those lack the ratios that vary."""
        block = self._block
        for ratio in block.ratios:
            zone = np.repeat(np.arange(len(self.households)), self.households)
            entries = ratio.entries(kinds, block.cells.asked[block.slots[:, ratio.control]][zone])
            by_zone[:, ratio.control] = np.bincount(zone, entries, len(self.households))
        return block.gather(by_zone)

    @cached_property
    def fitted(self) -> np.ndarray:
        """The fit's total in each of the block's cells."""
        return self._block.totals(self.weights)

    @cached_property
    def traits(self) -> np.ndarray:
        """Of the block's members."""
        return self._attributes.traits()

    @property
    def like_members_together(self) -> np.ndarray:
        """The members by type, and within it by their attributes. Equal traits stand for equal persons."""
        return np.lexsort([*self.traits[:, :2].T, *self._attributes.of_records.T[::-1], self._block.member_type])

    @cached_property
    def _zone_seeds(self) -> np.ndarray:
        return np.array([self.stream(zone) for zone in range(len(self.households))], np.uint64)

    def zone_streams(self, purpose: str) -> np.ndarray:
        """(Z,) the seed of a stream for each zone."""
        return self._zone_seeds ^ np.uint64(labels.stream(0, purpose))

    def stream(self, zone: int | None, purpose: str = "") -> int:
        """The seed of `random`, or of another stream for each purpose."""
        return _stream(self._block, self._seed, zone, purpose)


def _stream(block: Block, seed: int, zone: int | None, purpose: str) -> int:
    if zone is None:
        return labels.stream(seed, purpose, "area", block.label)
    return labels.stream(seed, purpose, "zone", block.zone_labels[zone])


def systematic(values: np.ndarray, offset: float) -> np.ndarray:
    """Round each value up or down so that all running sums are too. Unbiased for an offset uniform in [0, 1)."""
    whole = np.floor(values + 1e-9)
    running = np.round(np.cumsum(np.maximum(values - whole, 0)), 6)
    return (whole + np.diff(np.floor(running + offset), prepend=0)).astype(np.int64)

"""The dual of a block under any divergence, from the weight of every type in every zone."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from popopt.compile.arrays import Block
from popopt.model.divergences import Conjugate, Divergence
from popopt.solvers.dual.evaluation import Evaluation, Held
from popopt.solvers.dual.pair_sums import Means, hessian_rows

_TILE = 100_000  # weights at a time: few enough for the processor's cache
_LEAST_ZONES, _VECTOR = 64, 16  # a tile is wide enough for the processor's vectors, and a whole number of them


class _Sums(NamedTuple):
    """What one pass over the weights adds up."""

    value: float
    totals: np.ndarray  # (Z, K)
    hessian: tuple[np.ndarray, ...]
    by_type: np.ndarray  # (T,) the weights, summed over zones


class TypeDual:
    def __init__(self, block: Block, divergence: Divergence) -> None:
        self.block, self.divergence = block, divergence
        self.incidence = np.ascontiguousarray(block.incidence, float)
        # While no bound is expected to be active, one pass over the weights gives everything.
        self._expects_bounds = bool(block.lower.any())

    def tiles(self, multiplier: np.ndarray, shift: np.ndarray | None) -> Iterator[tuple[slice, np.ndarray, Conjugate]]:
        """``u`` and the conjugate, a few zones at a time."""
        types, zones = self.block.shape
        by_zone = multiplier[self.block.slots]
        count = max(round(zones / max(_TILE // types, _LEAST_ZONES)), 1)
        width = _VECTOR * math.ceil(zones / _VECTOR / count)
        for start in range(0, zones, width):
            tile = slice(start, start + width)
            u = self.incidence @ by_zone[tile].T
            for control, entries in self.block.varying(zones=tile):
                u += entries * by_zone[tile, control]
            if shift is not None:
                u += shift[:, None]
            yield tile, u, _Part(self, slice(None), tile).conjugate(u)

    def shift(self, multiplier: np.ndarray, summed: np.ndarray | None = None) -> tuple[np.ndarray | None, np.ndarray]:
        """Each type's shift, or None if all are zero, and the slopes of those that have one.

        ``summed`` is the weight of each type without any shift.
        """
        block = self.block
        if summed is None:
            summed = np.sum([part.weights.sum(axis=1) for _, _, part in self.tiles(multiplier, None)], axis=0)
        held = np.flatnonzero((summed > block.upper) | (summed < block.lower))
        self._expects_bounds = bool(len(held))
        if not len(held):
            return None, np.zeros((0, block.shape[1]))
        bound = np.clip(summed, block.lower, block.upper)[held]
        u = block.gains(multiplier, held)
        shift = np.zeros(len(summed))
        shift[held], on_bound = _shift_to(_Part(self, held, slice(None)), bound, u)
        return shift, on_bound.slope[shift[held] != 0]

    def weights(self, multiplier: np.ndarray) -> np.ndarray:
        """(T, Z) weights."""
        result = np.empty(self.block.shape)
        with np.errstate(over="ignore"):
            for tile, _, conjugate in self.tiles(multiplier, None):
                result[:, tile] = conjugate.weights
            shift, _ = self.shift(multiplier, result.sum(axis=1))
            if shift is not None:
                for tile, _, conjugate in self.tiles(multiplier, shift):
                    result[:, tile] = conjugate.weights
                self._onto_bounds(result, shift)
        return result

    def _onto_bounds(self, weights: np.ndarray, shift: np.ndarray) -> None:
        """A shift beside huge multipliers has lost digits, and leaves its type just off the bound."""
        held = np.flatnonzero(shift)
        bound = np.where(shift > 0, self.block.lower, self.block.upper)[held]
        factor = bound / np.maximum(weights[held].sum(axis=1), 1e-300)
        weights[held] *= np.where(np.abs(factor - 1) < 1e-5, factor, 1)[:, None]

    def evaluate(self, multiplier: np.ndarray, needs_hessian: bool = True) -> Evaluation | None:
        """None if the value is not finite. A Hessian that is known to be needed comes from the same pass."""
        block = self.block
        sums = None if self._expects_bounds else self._add_up(multiplier, None, needs_hessian)
        shift, held_slope = self.shift(multiplier, None if sums is None else sums.by_type)
        if sums is None or shift is not None:
            sums = self._add_up(multiplier, shift, needs_hessian)
        value, held = sums.value, Held.none(block)
        if shift is not None:
            types = np.flatnonzero(shift)
            held = Held(types, shift[types], held_slope)
            value -= held.shift @ np.where(shift > 0, block.lower, block.upper)[types]
        if not np.isfinite(value):
            return None
        hessian = sums.hessian
        return Evaluation(
            value, block.gather(sums.totals), held, lambda: hessian or self._add_up(multiplier, shift, True).hessian
        )

    def _add_up(self, multiplier: np.ndarray, shift: np.ndarray | None, with_hessian: bool) -> _Sums:
        zones, controls = self.block.slots.shape
        value = 0.0
        totals = np.empty((zones, controls))
        by_type = np.zeros(len(self.incidence))
        by_tile = []
        by_control = np.ascontiguousarray(self.incidence.T)
        for tile, _, conjugate in self.tiles(multiplier, shift):
            value += conjugate.value.sum()
            totals[tile] = conjugate.weights.T @ self.incidence
            varying = dict(self.block.varying(zones=tile))
            for control, entries in varying.items():
                totals[tile, control] = np.einsum("tz,tz->z", conjugate.weights, entries)
            by_type += conjugate.weights @ np.ones(conjugate.weights.shape[1])
            if with_hessian:
                by_tile.append(hessian_of(conjugate.slope, by_control, varying))
        hessian: tuple[np.ndarray, ...] = ()
        if with_hessian:
            hessian = by_level(self.block, np.concatenate(by_tile, axis=2))
        return _Sums(value, totals, hessian, np.nan_to_num(by_type, nan=np.inf, posinf=np.inf))


def hessian_of(slope: np.ndarray, by_control: np.ndarray, varying: dict[int, np.ndarray]) -> np.ndarray:
    """(K, K, Z) lower triangles, from (T, Z) slopes, the (K, T) incidence, and the controls whose own varies."""
    hessian = hessian_rows(np.ascontiguousarray(slope, float), by_control, Means.none(len(slope)))
    for control, entries in varying.items():
        weighted = slope * entries
        row = by_control @ weighted
        for other, own in varying.items():
            row[other] = np.einsum("tz,tz->z", weighted, own)
        hessian[control, : control + 1], hessian[control:, control] = row[: control + 1], row[control:]
    return hessian


def by_level(block: Block, by_zone: np.ndarray) -> tuple[np.ndarray, ...]:
    """The Hessian of an `Evaluation`, from (K, K, Z) lower triangles."""
    return tuple(areas.summed(by_zone[areas.start : areas.end, : areas.end]) for areas in block.levels)


class _Part:
    """Some types in some zones."""

    def __init__(self, dual: TypeDual, types: slice | np.ndarray, zones: slice) -> None:
        block = dual.block
        self.divergence = dual.divergence
        self.size = block.size[zones]
        self.allowed = block.allowed(types, zones)
        self.prior = block.prior(types, zones)
        if self.allowed is not None:
            self.prior = np.where(self.allowed, self.prior, 1)  # a conjugate is promised a positive prior
        self.stiffness = None if block.stiffness is None else block.stiffness[types, None]
        self.pinned = None if block.pinned is None else block.pinned[types, zones]

    def conjugate(self, u: np.ndarray) -> Conjugate:
        if self.stiffness is None:
            result = self.divergence.conjugate(u, self.prior, self.size)
        else:
            # The conjugate of s D is s D*(u / s).
            value, weights, slope = self.divergence.conjugate(u / self.stiffness, self.prior, self.size)
            result = Conjugate(value * self.stiffness, weights, slope / self.stiffness)
        if self.pinned is not None:
            is_free = np.isnan(self.pinned)
            fixed = Conjugate(u * self.pinned, self.pinned, np.zeros_like(u))
            result = Conjugate(*(np.where(is_free, *parts) for parts in zip(result, fixed, strict=True)))
        if self.allowed is None:
            return result
        return Conjugate(*(np.where(self.allowed, part, 0) for part in result))


def _shift_to(part: _Part, bound: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, Conjugate]:
    """The shift of each row of ``u`` that makes its weights sum to the bound.

    Newton's method on the log of the sum, which is exact in one step for entropy. A step that leaves the bracket
    gives way to bisection, or to a doubling reach while one end of the bracket is still open.
    """
    movable = u if part.allowed is None else np.where(part.allowed, u, -np.inf)
    if part.pinned is not None:
        movable = np.where(np.isnan(part.pinned), movable, -np.inf)
    top = movable.max(axis=1)
    top = np.where(np.isfinite(top), top, 0)
    u = u - top[:, None]  # so that no weight overflows
    shift = np.zeros(len(u))
    low, high = np.full(len(u), -np.inf), np.full(len(u), np.inf)
    reach = 1.0
    for _ in range(100):
        conjugate = part.conjugate(u + shift[:, None])
        summed, slope = conjugate.weights.sum(axis=1), conjugate.slope.sum(axis=1)
        unsettled = np.abs(summed - bound) > 1e-13 * bound
        if not unsettled.any():
            break
        low = np.where(summed < bound, shift, low)
        high = np.where(summed > bound, shift, high)
        with np.errstate(all="ignore"):
            newton = shift + np.log(bound / summed) * summed / slope
            safe = np.where(np.isfinite(high - low), (low + high) / 2, shift + np.sign(bound - summed) * reach)
            is_sound = (newton > low) & (newton < high) & (np.abs(newton - shift) < 50 * reach)
        shift = np.where(unsettled, np.where(is_sound, newton, safe), shift)
        reach *= 2
    return shift - top, conjugate

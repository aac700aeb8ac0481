"""The divergence's part of the dual in one block: its value, gradient and Hessian.

The multipliers of the bounds are not variables. Each type that would break a bound gets the shift of its ``u``
that puts it exactly on the bound, which is the best value of that multiplier.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from popopt.compile.arrays import Block
from popopt.model.divergences import Conjugate, Divergence
from popopt.solvers.newton import kernels

_TILE = 100_000  # cells at a time: few enough for the processor's cache, but at least 64 zones for its vectors


@dataclass(frozen=True)
class Evaluation:
    value: float
    totals: np.ndarray  # (cells,)
    hessian: Any  # (K, K, Z) the lower triangle of each zone's, as if no bound were active
    held: np.ndarray  # (m,) the types that sit at a bound
    held_slope: np.ndarray  # (m, Z)


class BlockDual:
    def __init__(self, block: Block, divergence: Divergence) -> None:
        self.block, self.divergence = block, divergence
        self.incidence = np.ascontiguousarray(block.incidence, float)
        self._bound_seen = bool(block.lower.any())

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return kernels.list_pairs(self.incidence)

    def tiles(self, multiplier: np.ndarray, shift: np.ndarray | None) -> Iterator[tuple[slice, np.ndarray, Conjugate]]:
        """``u`` and the conjugate, a few zones at a time."""
        (types, zones), by_zone = self.block.shape, multiplier[self.block.slots]
        width = 16 * math.ceil(zones / 16 / max(round(zones / max(_TILE // types, 64)), 1))
        for start in range(0, zones, width):
            tile = slice(start, start + width)
            u = self.incidence @ by_zone[tile].T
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
        self._bound_seen = bool(len(held))
        if not len(held):
            return None, np.zeros((0, block.shape[1]))
        shift, bound = np.zeros(len(summed)), np.clip(summed, block.lower, block.upper)[held]
        shift[held], inside = _shift_to(
            _Part(self, held, slice(None)), bound, self.incidence[held] @ multiplier[block.slots].T
        )
        return shift, inside.slope[shift[held] != 0]

    def weights(self, multiplier: np.ndarray) -> np.ndarray:
        """(T, Z) weights."""
        result, shift = np.empty(self.block.shape), None
        with np.errstate(over="ignore"):
            for _ in range(2):
                for tile, _, conjugate in self.tiles(multiplier, shift):
                    result[:, tile] = conjugate.weights
                if shift is not None or (shift := self.shift(multiplier, result.sum(axis=1))[0]) is None:
                    break
        return result

    def evaluate(self, multiplier: np.ndarray, ceiling: float = np.inf, hessian: bool = True) -> Evaluation | None:
        """None if the value is not finite, or above the ceiling."""
        block, summed, shift = self.block, None, None
        if not self._bound_seen:
            value, totals, pairs, summed = self._pass(multiplier, None, hessian)
        unshifted = summed is not None
        shift, held_slope = self.shift(multiplier, summed)
        if shift is not None or not unshifted:
            value, totals, pairs, _ = self._pass(multiplier, shift, hessian)
        held = np.zeros(0, int) if shift is None else np.flatnonzero(shift)
        if shift is not None:
            value -= shift[held] @ np.where(shift > 0, block.lower, block.upper)[held]
        if not (np.isfinite(value) and value <= ceiling):
            return None
        return Evaluation(value, block.gather(totals), pairs, held, held_slope)

    def _pass(
        self, multiplier: np.ndarray, shift: np.ndarray | None, hessian: bool
    ) -> tuple[float, np.ndarray, np.ndarray | None, np.ndarray]:
        zones, controls = self.block.slots.shape
        value, totals, summed = 0.0, np.empty((zones, controls)), np.zeros(len(self.incidence))
        pairs = np.zeros((controls, controls, zones)) if hessian else None
        for tile, _, conjugate in self.tiles(multiplier, shift):
            value += conjugate.value.sum()
            totals[tile] = conjugate.weights.T @ self.incidence
            summed += conjugate.weights @ np.ones(conjugate.weights.shape[1])
            if pairs is not None:
                kernels.sum_pairs(pairs, tile.start, *self._pairs, np.ascontiguousarray(conjugate.slope, float))
        return value, totals, pairs, np.nan_to_num(summed, nan=np.inf, posinf=np.inf)


class _Part:
    """Some types in some zones."""

    def __init__(self, dual: BlockDual, types: slice | np.ndarray, zones: slice) -> None:
        block, self.divergence = dual.block, dual.divergence
        prior, self.allowed, self.size = block.prior(types, zones), block.allowed(types, zones), block.size[zones]
        self.prior = prior if self.allowed is None else np.where(self.allowed, prior, 1)
        self.stiffness = None if block.stiffness is None else block.stiffness[types, None]

    def conjugate(self, u: np.ndarray) -> Conjugate:
        if self.stiffness is None:
            result = self.divergence.conjugate(u, self.prior, self.size)
        else:
            value, weights, slope = self.divergence.conjugate(u / self.stiffness, self.prior, self.size)
            result = Conjugate(value * self.stiffness, weights, slope / self.stiffness)
        return result if self.allowed is None else Conjugate(*(np.where(self.allowed, part, 0) for part in result))


def _shift_to(part: _Part, bound: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, Conjugate]:
    """The shift of each row of ``u`` that makes its weights sum to the bound.

    Newton's method on the log of the sum, which is exact in one step for entropy, inside a bracket.
    """
    top = (u if part.allowed is None else np.where(part.allowed, u, -np.inf)).max(axis=1)
    top = np.where(np.isfinite(top), top, 0)
    u, shift, reach = u - top[:, None], np.zeros(len(u)), np.ones(len(u))
    low, high = np.full(len(u), -np.inf), np.full(len(u), np.inf)
    for _ in range(100):
        conjugate = part.conjugate(u + shift[:, None])
        summed, slope = conjugate.weights.sum(axis=1), conjugate.slope.sum(axis=1)
        open_ = np.abs(summed - bound) > 1e-13 * bound
        if not open_.any():
            break
        low, high = np.where(summed < bound, shift, low), np.where(summed > bound, shift, high)
        with np.errstate(all="ignore"):
            guess = shift + np.log(bound / summed) * summed / slope
            safe = np.where(np.isfinite(high - low), (low + high) / 2, shift + np.sign(bound - summed) * reach)
            inside = (guess > low) & (guess < high) & (np.abs(guess - shift) < 50 * reach)
        shift, reach = np.where(open_, np.where(inside, guess, safe), shift), reach * 2
    return shift - top, conjugate

"""The divergence's part of the dual in one block: its value, gradient and Hessian."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from popopt.compile.arrays import Block
from popopt.compiled_code import kernel
from popopt.model.divergences import Conjugate, Divergence

_CHUNK = 40_000  # cells at a time, so that the work arrays stay in the processor's cache


@dataclass(frozen=True)
class Chunk:
    types: slice
    u: np.ndarray
    conjugate: Conjugate
    shift: np.ndarray  # (types,) multipliers of the bounds


@dataclass(frozen=True)
class Evaluation:
    value: float
    totals: np.ndarray  # (cells,)
    hessian: np.ndarray  # (Z, K, K), as if no bound were active
    held: np.ndarray  # (m,) the types that sit at a bound
    held_slope: np.ndarray  # (m, Z)
    held_shift: np.ndarray


def chunks(block: Block, divergence: Divergence, multiplier: np.ndarray) -> Iterator[Chunk]:
    """The weights that follow from the multipliers, a few types at a time."""
    by_zone = np.ascontiguousarray(multiplier[block.slots].T)
    types, zones = block.shape
    length = max(_CHUNK // zones, 32)
    for start in range(0, types, length):
        rows = slice(start, start + length)
        u, prior, allowed = block.incidence[rows].astype(float) @ by_zone, block.prior(rows), block.allowed(rows)
        if allowed is not None:
            prior = np.where(allowed, prior, 1)
        conjugate, shift = _conjugate(divergence, u, prior, block.size, allowed), np.zeros(len(u))
        lower, upper, summed = block.lower[rows], block.upper[rows], conjugate.weights.sum(axis=1)
        held = np.flatnonzero((summed > upper) | (summed < lower))
        if len(held):
            part = u[held], prior[held], block.size, None if allowed is None else allowed[held]
            shift[held], inside = _shift_to(divergence, np.clip(summed, lower, upper)[held], *part)
            for whole, rows_held in zip(conjugate, inside, strict=True):
                whole[held] = rows_held
            u[held] += shift[held, None]
        yield Chunk(rows, u, conjugate, shift)


def weights(block: Block, divergence: Divergence, multiplier: np.ndarray) -> np.ndarray:
    """(T, Z) weights."""
    with np.errstate(over="ignore"):
        return np.vstack([chunk.conjugate.weights for chunk in chunks(block, divergence, multiplier)])


def evaluate(
    block: Block, divergence: Divergence, multiplier: np.ndarray, ceiling: float = np.inf
) -> Evaluation | None:
    """The evaluation, or None if its value is not finite or plainly above the ceiling."""
    zones, controls = block.slots.shape
    value, totals, pairs = 0.0, np.zeros((controls, zones)), np.zeros((controls, controls, zones))
    held, held_slope, held_shift = [], [], []
    for chunk in chunks(block, divergence, multiplier):
        incidence, active = block.incidence[chunk.types].astype(float), np.flatnonzero(chunk.shift)
        bound = np.where(chunk.shift > 0, block.lower[chunk.types], block.upper[chunk.types])
        value += chunk.conjugate.value.sum() - chunk.shift[active] @ bound[active]
        if not np.isfinite(value):
            return None
        totals += incidence.T @ chunk.conjugate.weights
        _add_pairs(pairs, incidence, chunk.conjugate.slope)
        held.append(active + chunk.types.start)
        held_slope.append(chunk.conjugate.slope[active])
        held_shift.append(chunk.shift[active])
    if value > ceiling:
        return None
    hessian = _symmetric(pairs)
    return Evaluation(value, block.gather(totals.T), hessian, *map(np.concatenate, (held, held_slope, held_shift)))


def _conjugate(
    divergence: Divergence, u: np.ndarray, prior: np.ndarray, size: np.ndarray, allowed: np.ndarray | None
) -> Conjugate:
    conjugate = divergence.conjugate(u, prior, size)
    if allowed is None:
        return conjugate
    return Conjugate(*(np.where(allowed, part, 0) for part in conjugate))


def _shift_to(
    divergence: Divergence,
    bound: np.ndarray,
    u: np.ndarray,
    prior: np.ndarray,
    size: np.ndarray,
    allowed: np.ndarray | None,
) -> tuple[np.ndarray, Conjugate]:
    """The shift of each row of ``u`` that makes its weights sum to the bound.

    Newton's method on the log of the sum, which is exact in one step for entropy, inside a bracket.
    """
    top = (u if allowed is None else np.where(allowed, u, -np.inf)).max(axis=1)
    top = np.where(np.isfinite(top), top, 0)
    u, shift, reach = u - top[:, None], np.zeros(len(u)), np.ones(len(u))
    low, high = np.full(len(u), -np.inf), np.full(len(u), np.inf)
    for _ in range(100):
        conjugate = _conjugate(divergence, u + shift[:, None], prior, size, allowed)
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


@kernel
def _add_pairs(pairs: np.ndarray, incidence: np.ndarray, slope: np.ndarray) -> None:
    """Add ``slope[t, z] * a[t, i] * a[t, j]`` to ``pairs[i, j, z]`` for j <= i, visiting nonzero entries alone."""
    zones = slope.shape[1]
    nonzero = np.empty(incidence.shape[1], np.int64)
    for t in range(len(incidence)):
        row, found = slope[t], 0
        for k in range(incidence.shape[1]):
            if incidence[t, k] != 0:
                nonzero[found] = k
                found += 1
        for a in range(found):
            for b in range(a + 1):
                i, j = nonzero[a], nonzero[b]
                product, out = incidence[t, i] * incidence[t, j], pairs[i, j]
                for z in range(zones):
                    out[z] += product * row[z]


@kernel
def _symmetric(pairs: np.ndarray) -> np.ndarray:
    controls, _, zones = pairs.shape
    hessian = np.empty((zones, controls, controls))
    for z in range(zones):
        for i in range(controls):
            for j in range(i + 1):
                hessian[z, i, j] = hessian[z, j, i] = pairs[i, j, z]
    return hessian

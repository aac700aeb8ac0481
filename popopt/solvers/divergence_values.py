"""What a divergence comes to in numbers, and which weights it allows."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from popopt.compile.arrays import Block
from popopt.model.divergences import AbsoluteChange, ChiSquare, Divergence, Entropy, Logit, SquaredShares, has_conjugate

_FAR = 1e30  # a multiplier beyond all others


def weight_limits_of(divergence: Divergence | None, block: Block) -> tuple[np.ndarray, np.ndarray] | None:
    """The least and greatest (T, Z) weights that the divergence allows, or None if it allows any."""
    if divergence is None or not has_conjugate(divergence) or isinstance(divergence, Entropy | ChiSquare):
        return None
    prior = np.maximum(block.prior(), 1e-300)
    if isinstance(divergence, Logit):
        return divergence.lower * prior, divergence.upper * prior
    with np.errstate(all="ignore"):
        least, most = (divergence.conjugate(np.full(prior.shape, u), prior, block.size).weights for u in (-_FAR, _FAR))
    # A conjugate that goes to its end only slowly is not quite there yet.
    return np.where(least > 1e-12 * prior, least, 0), np.where(most < 1e12 * prior, most, np.inf)


def has_unknown_limits(divergence: Divergence | None) -> bool:
    """Whether only cvxpy can tell which weights it allows."""
    return divergence is not None and type(divergence).domain is not Divergence.domain and not has_conjugate(divergence)


def multiplier_unit(divergence: Divergence | None, block: Block) -> float:
    """The multiplier that about doubles the weights of the smallest zone: 1 for entropy."""
    if divergence is None or not has_conjugate(divergence):
        return 1.0
    zone = int(np.argmin(block.size))
    prior = np.maximum(block.shares[:, [block.base_of_zone[zone]]] * block.size[zone], 1e-300)
    slope = divergence.conjugate(np.zeros_like(prior), prior, block.size[[zone]]).slope.sum()
    unit = float(prior.sum() / slope) if slope > 0 else 1.0
    if block.stiffness is not None:
        unit *= block.stiffness.mean()
    return unit


def divergence_value(divergence: Divergence, block: Block, x: np.ndarray) -> float:
    """The divergence of (T, Z) weights, over all that have a prior: also those that a hard zero rules out."""
    prior = block.prior()
    if block.stiffness is not None:
        # Scaling both the weights and the prior scales the divergence by as much.
        x, prior = x * block.stiffness[:, None], prior * block.stiffness[:, None]
    used = prior > 0
    size = np.broadcast_to(block.size, prior.shape)
    if not used.all():
        x, prior, size = x[used], prior[used], size[used]
    return float(_summed(divergence, x, prior, size))


def _summed(divergence: Divergence, x: np.ndarray, prior: np.ndarray, size: np.ndarray) -> Any:
    """The definitions of popopt's own divergences again, since cvxpy is slow to load."""
    kind = type(divergence)
    if kind is Entropy:
        return log_ratio(x, prior) - x.sum() + prior.sum()
    if kind is ChiSquare:
        return np.sum((x - prior) ** 2 / (2 * prior))
    if kind is SquaredShares:
        return np.sum(((x - prior) / size) ** 2)
    if kind is AbsoluteChange:
        return np.abs(x - prior).sum()
    if kind is Logit:
        low, high = cast(Logit, divergence).lower, cast(Logit, divergence).upper
        both = log_ratio(x - low * prior, (1 - low) * prior) + log_ratio(high * prior - x, (high - 1) * prior)
        return both * (1 - low) * (high - 1) / (high - low)
    import cvxpy as cp

    return divergence.expression(cp.Constant(x.ravel()), prior.ravel(), size.ravel()).value


def log_ratio(x: np.ndarray, prior: np.ndarray) -> float:
    """The sum of ``x log(x / prior)``, where 0 adds nothing."""
    ratio = x / prior
    np.log(np.maximum(ratio, 1e-300, out=ratio), out=ratio)
    return float(np.vdot(np.maximum(x, 0), ratio))

"""How far weights are from the prior.

All arrays here have the shape (household types, zones). ``size`` has the shape (zones,), and holds the sum
of each zone's prior.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from popopt.errors import InputError
from popopt.model.losses import require_positive


class Conjugate(NamedTuple):
    """``D*(u) = max over x >= 0 of u x - D(x)`` in each cell, with its first two derivatives."""

    value: np.ndarray
    weights: np.ndarray
    slope: np.ndarray


class Divergence(ABC):
    """The base of all divergences.

    `expression` is the definition, and is enough for the cvxpy path. With `conjugate` as well, the Newton
    solver applies. Set ``mergeable = True`` if the divergence is a sum of ``prior * f(x / prior)``: identical
    households then share one variable.
    """

    mergeable: ClassVar[bool] = False

    @abstractmethod
    def expression(self, x: Any, prior: np.ndarray, size: np.ndarray) -> Any:
        """The divergence as a convex cvxpy expression. Here ``x``, ``prior > 0`` and ``size`` are flat vectors."""

    def domain(self, x: Any, prior: np.ndarray, size: np.ndarray) -> list[Any]:
        """The cvxpy constraints that come with the divergence, beyond ``x >= 0``."""
        return []

    def conjugate(self, u: np.ndarray, prior: np.ndarray, size: np.ndarray) -> Conjugate:
        """The conjugate at ``u``, cell by cell. ``prior`` is positive."""
        raise NotImplementedError


@dataclass(frozen=True)
class Entropy(Divergence):
    """``sum of x log(x / prior) - x + prior``: Kullback-Leibler divergence, the distance of raking and IPF."""

    mergeable = True

    def expression(self, x: Any, prior: np.ndarray, size: np.ndarray) -> Any:
        import cvxpy as cp

        return cp.sum(cp.kl_div(x, prior))

    def conjugate(self, u: np.ndarray, prior: np.ndarray, size: np.ndarray) -> Conjugate:
        # Far below zero, exp yields subnormal numbers, which are many times slower to work with.
        x = np.maximum(u, -200.0)
        np.exp(x, out=x)
        x *= prior
        return Conjugate(x - prior, x, x)


@dataclass(frozen=True)
class ChiSquare(Divergence):
    """``sum of (x - prior)**2 / (2 prior)`` for ``x >= 0``: linear calibration (Deville and Särndal, 1992)."""

    mergeable = True

    def expression(self, x: Any, prior: np.ndarray, size: np.ndarray) -> Any:
        import cvxpy as cp

        return cp.sum_squares(cp.multiply(x - prior, 1 / np.sqrt(2 * prior)))

    def conjugate(self, u: np.ndarray, prior: np.ndarray, size: np.ndarray) -> Conjugate:
        ratio = np.maximum(1 + u, 0)
        return Conjugate(prior * (ratio**2 - 1) / 2, prior * ratio, prior * (ratio > 0))


@dataclass(frozen=True)
class Logit(Divergence):
    """Calibration that keeps ``r = x / prior`` between L and U in every zone (Deville and Särndal, 1992).

    ``sum of prior / A * [(r - L) log((r - L) / (1 - L)) + (U - r) log((U - r) / (U - 1))]``, where
    ``A = (U - L) / ((1 - L) (U - 1))``.
    """

    lower: float = 0.0
    upper: float = 30.0
    mergeable = True

    def __post_init__(self) -> None:
        if not 0 <= self.lower < 1 < self.upper < np.inf:
            raise InputError(f"logit needs 0 <= lower < 1 < upper: not {self.lower} and {self.upper}.")

    @property
    def _steepness(self) -> float:
        return (self.upper - self.lower) / ((1 - self.lower) * (self.upper - 1))

    def expression(self, x: Any, prior: np.ndarray, size: np.ndarray) -> Any:
        import cvxpy as cp

        below = cp.rel_entr(x - self.lower * prior, (1 - self.lower) * prior)
        above = cp.rel_entr(self.upper * prior - x, (self.upper - 1) * prior)
        return cp.sum(below + above) / self._steepness

    def domain(self, x: Any, prior: np.ndarray, size: np.ndarray) -> list[Any]:
        return [x >= self.lower * prior, x <= self.upper * prior]

    def conjugate(self, u: np.ndarray, prior: np.ndarray, size: np.ndarray) -> Conjugate:
        span, start = self.upper - self.lower, np.log((1 - self.lower) / (self.upper - 1))
        odds = self._steepness * u + start
        softplus = np.logaddexp(0, odds)
        share = np.exp(np.maximum(odds - softplus, -200))
        value = self.lower * u + span / self._steepness * (softplus - np.logaddexp(0, start))
        slope = span * self._steepness * share * (1 - share)
        return Conjugate(prior * value, prior * (self.lower + span * share), prior * slope)


@dataclass(frozen=True)
class AbsoluteChange(Divergence):
    """``sum of |x - prior|``: a linear programme, whose answer leaves most weights as they were."""

    mergeable = True

    def expression(self, x: Any, prior: np.ndarray, size: np.ndarray) -> Any:
        import cvxpy as cp

        return cp.norm1(x - prior)


@dataclass(frozen=True)
class SquaredShares(Divergence):
    """``sum of (phi - f)**2``, with ``phi = x / size`` and ``f = prior / size``: QUAD (Daly, 1998, equation 3).

    It is defined on household categories, and ``phi >= max(phi_min, phi_min_share * f)`` in every zone.
    """

    phi_min: float = 0.0
    phi_min_share: float = 0.0
    mergeable = True

    def __post_init__(self) -> None:
        require_positive("phi_min", self.phi_min, or_zero=True)
        require_positive("phi_min_share", self.phi_min_share, or_zero=True)

    def expression(self, x: Any, prior: np.ndarray, size: np.ndarray) -> Any:
        import cvxpy as cp

        return cp.sum_squares(cp.multiply(x - prior, 1 / size))

    def domain(self, x: Any, prior: np.ndarray, size: np.ndarray) -> list[Any]:
        return [x >= share_floor(self, prior, size)]

    def conjugate(self, u: np.ndarray, prior: np.ndarray, size: np.ndarray) -> Conjugate:
        slope, floor = size**2 / 2, share_floor(self, prior, size)
        x = np.maximum(prior + u * slope, floor)
        return Conjugate(u * x - ((x - prior) / size) ** 2, x, slope * (x > floor))


def share_floor(divergence: SquaredShares, prior: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The least weight that QUAD allows: ``size * max(phi_min, phi_min_share * f)``."""
    return np.maximum(divergence.phi_min * size, divergence.phi_min_share * prior)


def has_conjugate(divergence: Divergence | None) -> bool:
    return divergence is not None and type(divergence).conjugate is not Divergence.conjugate

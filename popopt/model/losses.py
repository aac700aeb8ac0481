"""What it costs to miss a target. A target's importance multiplies its loss."""

from __future__ import annotations

import math
from dataclasses import dataclass

from popopt.errors import InputError


def require_positive(name: str, value: object, *, or_zero: bool = False) -> None:
    try:
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = math.nan
    if isinstance(value, str) or not (0 <= number < math.inf and (or_zero or number > 0)):
        shown = repr(value) if isinstance(value, str) else value
        raise InputError(f"{name} must be a finite number, {'zero or more' if or_zero else 'above zero'}: not {shown}.")


@dataclass(frozen=True)
class Absolute:
    """``weight * |total - target|``.

    Without a weight, the default, the miss comes first: the importance-weighted sum of all such misses is
    made as small as it can be, and the divergence only chooses among the answers that reach that least sum.
    """

    weight: float | None = None

    def __post_init__(self) -> None:
        if self.weight is not None:
            require_positive("the weight of a loss", self.weight)


@dataclass(frozen=True)
class Squared:
    """``weight * (total - target)**2``, divided by ``2 * standard_error**2`` where the target has one.

    With a weight of zero the target is reported, and not fitted.
    """

    weight: float = 1.0

    def __post_init__(self) -> None:
        require_positive("the weight of a loss", self.weight, or_zero=True)


@dataclass(frozen=True)
class Huber:
    """`Squared` for a miss m up to ``threshold`` t, and ``weight * t * (2 |m| - t)`` beyond it (Huber, 1964).

    So one wild target pulls no harder than one that is off by t. Where the target has a standard error, m and t count
    standard errors, and the loss is halved as that of `Squared` is. The default is the usual threshold for that case.
    """

    threshold: float = 1.345
    weight: float = 1.0

    def __post_init__(self) -> None:
        require_positive("the threshold of a Huber loss", self.threshold)
        require_positive("the weight of a loss", self.weight)


@dataclass(frozen=True)
class Interval:
    """No loss within ``margin + share * |target|`` of the target, and beyond it as `Absolute` with ``weight``.

    Where the target has a standard error, ``margin`` counts standard errors. On a hard target the total
    must lie inside the interval.
    """

    margin: float = 0.0
    share: float = 0.0
    weight: float | None = None

    def __post_init__(self) -> None:
        require_positive("the margin of an interval", self.margin, or_zero=True)
        require_positive("the share of an interval", self.share, or_zero=True)
        Absolute(self.weight)


@dataclass(frozen=True)
class Allowance(Interval):
    """An `Interval` that is wider by the miss which, times the cell's importance, comes to ``weighted_miss``."""

    weighted_miss: float = 0.0


@dataclass(frozen=True)
class Relative:
    """``weight * (y log(y / b) - y + b)`` for the total y and the target b: the Kullback-Leibler divergence.

    It is about ``weight * (y - b)**2 / (2 b)`` for a small miss, so cells give way in proportion to their size, and a
    table that must grow or shrink keeps its shares. Here b is at least 0.1, so that a target of zero can give way too.
    A sum is counted in typical records: it is divided by the mean amount of those that have any. No amount or
    target may be negative.

    Without a weight, the default, this loss comes before the divergence and all losses that have a weight, and after
    `Absolute` misses that come first. Targets that can be met then are, and b is at least 1e-6.
    """

    weight: float | None = None

    def __post_init__(self) -> None:
        Absolute(self.weight)


def as_absolute(loss: Loss | None) -> Absolute | Interval:
    """The loss whose miss is that of this one, and comes first."""
    return Interval(loss.margin, loss.share) if isinstance(loss, Interval) else Absolute()


Loss = Absolute | Squared | Huber | Interval | Relative

"""All that a problem declares. `Problem` adds what can be done with it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import wraps
from numbers import Real
from typing import Any, Self, TypeVar
from weakref import WeakKeyDictionary

import pandas as pd

from popopt.errors import InputError
from popopt.model.bounds import Bounds
from popopt.model.divergences import Divergence, Entropy
from popopt.model.geography import Geography
from popopt.model.sample import Sample
from popopt.model.target import Target

# A problem whose divergence is this very object has not named one.
DEFAULT_DIVERGENCE = Entropy()
AUTO = "auto"
Source = TypeVar("Source")
Derived = TypeVar("Derived")


@dataclass(frozen=True, eq=False, repr=False)
class Declaration:
    """The fields of `Problem`, which describes them."""

    sample: Sample
    geography: Geography | None = None
    targets: Sequence[Target] = ()
    _: KW_ONLY
    divergence: Divergence | None = DEFAULT_DIVERGENCE
    bounds: Bounds = field(default_factory=Bounds)
    integer: bool = False
    categories: Sequence[str] = ()
    base: pd.DataFrame | None = None
    divergence_weights: str | pd.Series | None = None
    scale_prior: bool = True
    borrow: bool = False
    pool: float | str | None = None
    terms: Sequence[Callable[[Any], Any]] = ()
    constraints: Sequence[Callable[[Any], Any]] = ()

    def __post_init__(self) -> None:
        for name in ("targets", "categories", "terms", "constraints"):
            given = getattr(self, name)
            object.__setattr__(self, name, tuple(given) if isinstance(given, list | tuple) else (given,))
        expected: list[tuple[str, Any, Any]] = [
            ("sample must be a Sample", self.sample, Sample),
            ("geography must be a Geography or None", self.geography, Geography | None),
            ("divergence must be a Divergence, such as Entropy(), or None", self.divergence, Divergence | None),
            ("bounds must be Bounds", self.bounds, Bounds),
            *(("each target must be a Target", target, Target) for target in self.targets),
        ]
        for rule, value, kind in expected:
            if not isinstance(value, kind):
                raise InputError(f"{rule}, not {type(value).__name__}.")
        require_pool(self.pool)

    def replace(self, **changes: Any) -> Self:
        """A copy with some parts changed."""
        if all(getattr(self, name, None) is value for name, value in changes.items()):
            return self
        return replace(self, **changes)


def require_pool(pool: Any) -> None:
    is_share = isinstance(pool, Real) and not isinstance(pool, bool) and 0 <= float(pool) <= 1
    if not (pool is None or is_share or (isinstance(pool, str) and pool == AUTO)):
        raise InputError(f"`pool` cannot be {pool!r}. Give auto, or a share from 0 (off) to 1.")


def once_each(derive: Callable[[Source], Derived]) -> Callable[[Source], Derived]:
    """Keep what is derived from a declaration, or from a block, for as long as that lives. Neither ever changes."""
    known: WeakKeyDictionary[Source, Derived] = WeakKeyDictionary()

    @wraps(derive)
    def cached(source: Source) -> Derived:
        if source not in known:
            known[source] = derive(source)
        return known[source]

    return cached

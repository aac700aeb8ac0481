"""The declaration of a synthesis problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.compile.arrays import Compiled, Level
from popopt.compile.compiler import compile_problem
from popopt.errors import InputError
from popopt.model.bounds import Bounds
from popopt.model.divergences import Divergence, Entropy
from popopt.model.geography import Geography
from popopt.model.sample import Sample
from popopt.model.target import Target

if TYPE_CHECKING:
    from popopt.model.fit import Fit
    from popopt.solvers.conic import Variables


@dataclass(frozen=True, eq=False)
class Problem:
    """Find ``x[z, h] >= 0``, how often sample household h occurs in zone z, that

        minimises   divergence(x, prior) + sum over target cells of loss(total - target)
        subject to  the hard targets, and the bounds on the sum over z of x[z, h].

    ``prior[z, h]`` is the household's share of its seed area's sample weight, times the zone's households as the
    targets give them. Where they do not, a seed area's sample weight is split evenly among its zones.

    Parameters
    ----------
    geography
        None is one zone, or one for each seed area of the sample.
    divergence
        None minimises the losses alone.
    integer
        Whether weights must be whole numbers.
    categories
        Sample columns whose combinations are reweighted as one, each with its mean incidence (Daly, 1998).
    base
        Prior weights by kind of zone: a row for each sample id, and a column for each value of the crosswalk
        column that ``base.columns.name`` names.
    divergence_weights
        A sample column, or a series by id, that multiplies each record's term of the divergence.
    scale_prior
        False keeps the sum of the sample weights, as classical survey calibration does.
    borrow
        Where no record of a seed area counts towards a positive target, lend it those of the wider region that
        do. Together they get their share of the region, but at most that of one of the area's records, as in
        PopGen. Their upper bounds apply to the lent weight on its own.
    terms, constraints
        Functions of `Variables` that return a convex cvxpy expression to add to the objective, or cvxpy
        constraints.
    """

    sample: Sample
    geography: Geography | None = None
    targets: Sequence[Target] = ()
    _: KW_ONLY
    divergence: Divergence | None = field(default_factory=Entropy)
    bounds: Bounds = field(default_factory=Bounds)
    integer: bool = False
    categories: Sequence[str] = ()
    base: pd.DataFrame | None = None
    divergence_weights: str | pd.Series | None = None
    scale_prior: bool = True
    borrow: bool = False
    terms: Sequence[Callable[[Variables], Any]] = ()
    constraints: Sequence[Callable[[Variables], Any]] = ()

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

    def replace(self, **changes: Any) -> Problem:
        """A copy with some parts changed."""
        if all(getattr(self, name, None) is value for name, value in changes.items()):
            return self
        return replace(self, **changes)

    @cached_property
    def _compiled(self) -> Compiled:
        return compile_problem(self)

    @property
    def zone_sizes(self) -> pd.DataFrame:
        """Each smallest zone, with the number of ``households`` that its prior sums to."""
        return self._compiled.zones.assign(households=self._compiled.size)

    def households_in(self, level: str, areas: Sequence[Any]) -> np.ndarray:
        """The sum of `zone_sizes` in each of these areas of a level."""
        own = self._level(level)
        return np.bincount(own.area_of_zone, self._compiled.size)[labels.match(areas, own.areas)]

    def summed_to(self, level: str, target: Target) -> Target:
        """A target with its values added up to the areas of a larger level."""
        fine, coarse, cells = self._level(target.level), self._level(level), target.cells
        area = coarse.areas[fine.parents(coarse)[labels.match(cells.index.get_level_values(0), fine.areas)]].rename(
            level
        )
        keys = [area, *map(cells.index.get_level_values, range(1, cells.index.nlevels))]
        changes = {"importance": 1.0} if np.ndim(target.importance) else {}
        return target.replace(
            values=cells.groupby(keys).sum(skipna=False), level=level, name=f"{target.name} by {target.level}",
            hard=target not in self.soft_targets, standard_error=None, **changes,
        )  # fmt: skip

    def _level(self, name: str | None) -> Level:
        known = {level.name: level for level in self._compiled.levels[1:]}
        if (found := labels.find_column(known, name)) is None:
            raise InputError(f"there is no level {name!r}. {labels.suggest(name, known)}")
        return known[found]

    @property
    def soft_targets(self) -> tuple[Target, ...]:
        """The targets that are not hard, whether by their own word or by default."""
        compiled = self._compiled
        soft = {
            compiled.controls[k].target
            for k in np.unique(compiled.cells.control[compiled.cells.specified & ~compiled.cells.hard])
        }
        return tuple(target for position, target in enumerate(self.targets) if position in soft)

    def check(self) -> tuple[str, ...]:
        """Look for faults and conflicts without solving. Returns warnings, and raises on errors."""
        from popopt.prepare.checks import check

        return check(self)

    def solve(
        self,
        method: str | None = None,
        options: Mapping[str, Any] | None = None,
        *,
        solver: str = "auto",
        start: Fit | None = None,
        tolerance: float | None = None,
        max_iterations: int | None = None,
        workers: int = 1,
        client: Any = None,
    ) -> Fit:
        """Solve the problem as declared, or by a named ``method`` with its ``options`` (see `methods`).

        ``solver`` is ``auto``, ``newton``, ``highs``, ``active-set``, ``cvxpy``, or cvxpy's ``clarabel``, ``scs``
        or ``osqp``. ``start`` is an earlier fit to begin from. ``client`` is a Dask client or its address.
        """
        from popopt.runner import Runner
        from popopt.solvers.dispatch import Settings, solve

        with Runner(workers, client) as runner:
            return solve(self, method, options or {}, Settings(runner, solver, start, tolerance, max_iterations))

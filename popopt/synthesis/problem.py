"""A synthesis problem, and what can be asked of it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.compile.arrays import REGION
from popopt.compile.compiler import compiled_of
from popopt.compile.programme import Programme
from popopt.errors import InputError, UnsupportedError, with_warnings
from popopt.model.declaration import Declaration
from popopt.model.target import Target, is_ratio
from popopt.registry import find_method
from popopt.runner import Runner
from popopt.solvers.solution import SolverOptions
from popopt.synthesis.checks import infeasibility
from popopt.synthesis.checks.thin_samples import pooling_advice
from popopt.synthesis.checks.warnings import warnings_of
from popopt.synthesis.cvxpy_model import CvxpyModel
from popopt.synthesis.fit import Background, Fit
from popopt.synthesis.solving import carry_out, check_solver, make_plan, require_writable, start_from


@dataclass(frozen=True, eq=False, repr=False)
class Problem(Declaration):
    """Find ``x[z, h] >= 0``, how often sample household h occurs in zone z, that

        minimises   divergence(x, prior) + sum over target cells of loss(total - target)
        subject to  the hard targets, and the bounds on the sum over z of x[z, h].

    ``prior[z, h]`` is the household's share of its seed area's sample weight, times the zone's households as the
    targets give them. Where they do not, its other totals suggest a number, or else it gets an even share of its seed
    area's sample weight. A warning says which.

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
    pool
        A share a from 0 to 1, or ``"auto"`` to choose one for each seed area from the sample. The area's prior is
        then ``(1 - a)`` times its own records and ``a`` times those of the region, the nearest first. Where samples
        are thin, that is closer to the truth. `Fit.lending` says how much is lent.
    terms, constraints
        Functions of `Variables` that return a convex cvxpy expression to add to the objective, or cvxpy
        constraints.
    """

    def __repr__(self) -> str:
        zones = "no geography" if self.geography is None else labels.counted(len(self.geography), "zone")
        lines = [f"Problem of {labels.counted(len(self.sample), 'sample record')} and {zones}"]
        for level in dict.fromkeys(target.level for target in self.targets):
            names = labels.some((target.name for target in self.targets if target.level == level), 8)
            lines.append(f"targets by {level or REGION}: {names}")
        lines.append(f"divergence: {self.divergence!r}")
        limits = [f"{name} {limit}" for name, limit in asdict(self.bounds).items() if limit is not None]
        if limits:
            lines.append(f"bounds: {', '.join(limits)}")
        others = [name for name in ("integer", "borrow", "categories", "terms", "constraints") if getattr(self, name)]
        others += [name for name in ("base", "divergence_weights") if getattr(self, name) is not None]
        if self.pool:
            others.append(f"pool {self.pool}")
        if others:
            lines.append(f"also set: {', '.join(others)}")
        return "\n  ".join(lines)

    @property
    def zone_sizes(self) -> pd.DataFrame:
        """Each smallest zone, with the number of ``households`` that its prior sums to."""
        return compiled_of(self).zones.assign(households=compiled_of(self).size)

    def households_in(self, level: str, areas: Sequence[Any]) -> np.ndarray:
        """The sum of `zone_sizes` in each of these areas of a level."""
        own = compiled_of(self).level_named(level)
        return np.bincount(own.area_of_zone, compiled_of(self).size)[labels.match(areas, own.areas)]

    def summed_to(self, level: str, target: Target) -> Target:
        """A target with its values added up to the areas of a larger level."""
        if is_ratio(target) or target.up_to is not None:
            raise InputError(f"the values of {target.name!r} cannot be added up. Give it for each {level} instead.")
        compiled, cells = compiled_of(self), target.cells
        fine, coarse = compiled.level_named(target.level), compiled.level_named(level)
        parent = fine.parents(coarse)[labels.match(cells.index.get_level_values(0), fine.areas)]
        keys = [coarse.areas[parent].rename(level), *map(cells.index.get_level_values, range(1, cells.index.nlevels))]
        return target.replace(
            values=labels.sums_by(cells, keys),
            level=level,
            name=f"{target.name} by {target.level}",
            hard=target not in self.soft_targets,
            standard_error=None,
            importance=1.0 if np.ndim(target.importance) else target.importance,
        )

    @property
    def soft_targets(self) -> tuple[Target, ...]:
        """The targets that are not hard, whether by their own word or by default."""
        return tuple(self.targets[position] for position in sorted(compiled_of(self).soft_positions))

    def check(self) -> tuple[str, ...]:
        """Look for faults and conflicts without solving. Returns warnings and advice, and raises on errors."""
        return faults_of(self) + pooling_advice(self)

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
        time_limit: float | None = None,
        solver_options: Mapping[str, Any] | None = None,
    ) -> Fit:
        """Solve the problem as declared, or by a named ``method`` with its ``options`` (see `methods`).

        ``solver`` is ``auto``, ``newton``, ``highs``, ``active-set``, ``cvxpy``, or any solver that is installed for
        cvxpy; ``solver_options`` are its own. ``start`` is an earlier fit to begin from. ``client`` is a Dask client or
        its address. After ``time_limit`` seconds the best weights so far come back, with their gap in `Fit.details`.
        """
        limits: dict[str, Any] = {"tolerance": tolerance, "max_iterations": max_iterations, "time_limit": time_limit}
        check_solver(solver, solver_options, **limits)
        with Runner(workers, client) as runner:
            plan = make_plan(self, method, options or {}, solver, Background(asked=self))
            steering = SolverOptions(runner, start=start_from(start), solver_options=solver_options or None, **limits)
            return carry_out(plan, steering)

    def to_cvxpy(self, method: str | None = None, options: Mapping[str, Any] | None = None) -> CvxpyModel:
        """The problem, as declared or by a method, as a cvxpy problem with a variable for each record in each zone."""
        # With a term of one's own, no records are merged.
        apart = self if self.terms or self.constraints else self.replace(terms=[lambda variables: 0])
        if method is not None and find_method(method).is_classic:
            raise UnsupportedError(f"{method} solves no problem that cvxpy could hold. Use the method entropy.")
        return CvxpyModel(
            replace(make_plan(apart, method, options or {}, "cvxpy", Background(asked=self)), problem=self)
        )

    def write_model(
        self, path: str | os.PathLike[str], method: str | None = None, options: Mapping[str, Any] | None = None
    ) -> None:
        """Write a linear or integer problem, as declared or by a method, to a file that ends in .mps or .lp.

        The column ``w_ZONE_ID`` is the weight, in a zone, of that record and all that no target can tell from it.
        """
        require_writable(make_plan(self, method, options or {}, "auto", Background())).write(Path(path))


def faults_of(problem: Problem) -> tuple[str, ...]:
    """`Problem.check` without its advice."""
    warnings = warnings_of(problem)
    with with_warnings(warnings):
        infeasibility.refuse_if_plain(Programme.of(problem))
    return warnings

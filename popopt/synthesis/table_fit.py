"""Fit a multi-way table to its margins."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError
from popopt.memory import require_memory
from popopt.model.labelled import Table, as_pandas
from popopt.model.sample import Sample
from popopt.model.target import Target
from popopt.synthesis.problem import Problem
from popopt.table.cells import CellList, Listed, Margin, from_array
from popopt.table.frames import by_name, from_frame, in_order_of
from popopt.table.ipf import ipf, margin_totals, relative_misses

_SWEEPS_BEFORE_NEWTON = 200
_VISIBLE = 1e-4  # a margin that is off by a smaller share is met


@dataclass(frozen=True, eq=False)
class TableFit:
    """``table`` has the form of the starting table. ``history`` is IPF's largest relative miss by sweep."""

    table: Any
    status: str
    solver: str
    history: pd.DataFrame
    _margins: list[Listed]
    _totals: list[np.ndarray]
    warnings: tuple[str, ...] = ()

    @property
    def converged(self) -> bool:
        return self.status in ("optimal", "converged")

    @property
    def residuals(self) -> pd.DataFrame:
        """Margin, cell, target, fitted and residual of every specified cell."""
        frame = pd.concat(
            pd.DataFrame(
                {"margin": m.name, "cell": m.index().to_flat_index(), "target": m.values[:-1], "fitted": totals[:-1]}
            )
            for m, totals in zip(self._margins, self._totals, strict=True)
        )
        return frame.assign(residual=frame["fitted"] - frame["target"]).dropna(subset="target").reset_index(drop=True)


def fit_table(
    seed: Any,
    margins: Sequence[Any] | Mapping[Any, Any],
    method: str = "cross_entropy",
    *,
    importance: Sequence[float] | None = None,
    tolerance: float = 1e-9,
    max_iterations: int = 1000,
) -> TableFit:
    """The table nearest to ``seed`` that has these margins, which may be of any order and may overlap.

    ``seed`` is an array, a series, a long data frame or a crosstab; None is a table of ones. ``margins`` lists labelled
    tables over some of its dimensions, in any form that `Target` takes; or maps the names of dimensions to them. Labels
    are matched as a target's are, and cells that a margin does not list are left free. ``margins`` may also map axes
    to arrays or to labelled tables, or list `Margin` objects: the result is then an array.

    ``"ipf"`` sweeps until no margin is off by more than ``tolerance`` of its value, or ``max_iterations`` times.
    ``"cross_entropy"`` (Rich, 2018, equation 9) does the same, since that limit is its optimum, and gives the parts
    where IPF stalls to the Newton solver: there the absolute miss, times each margin's ``importance``, is least.
    The name of any other method is applied to the cells as records. Dimensions that no margin names are summed out
    first, and keep their proportions.
    """
    if not len(margins) or (importance is not None and len(importance) != len(margins)):
        raise InputError("give one or more margins, and one importance for each or none.")
    cells, notes = _cells(as_pandas(seed), margins)
    sweeps = {"ipf": max_iterations, "cross_entropy": min(max_iterations, _SWEEPS_BEFORE_NEWTON)}.get(method, 0)
    x, errors = ipf(cells.start, cells.margins, tolerance, sweeps)
    status, solver = "converged" if errors[-1] <= tolerance else "iteration_limit", "ipf"
    if method != "ipf":
        status, solver = _optimise(cells, x, method, importance or [1.0] * len(margins), tolerance)
    history = pd.DataFrame({"iteration": range(len(errors)), "error": errors})
    table = cells.scaled(np.divide(x, cells.start, out=np.zeros(len(x)), where=cells.start > 0))
    totals = [margin_totals(x, margin) for margin in cells.margins]
    return TableFit(table, status, solver, history, cells.margins, totals, (*notes, *_misses(cells, totals)))


def _cells(seed: Any, margins: Sequence[Any] | Mapping[Any, Any]) -> tuple[CellList, list[str]]:
    if isinstance(margins, Table):
        raise InputError("`margins` must be a list or a dictionary of tables. Put this one in a list.")
    if isinstance(margins, Mapping) and any(np.asarray(key).dtype.kind == "U" for key in margins):
        return from_frame(seed, by_name(seed, margins)), []
    given = [Margin(*pair) for pair in margins.items()] if isinstance(margins, Mapping) else list(margins)
    if all(isinstance(margin, Margin) for margin in given):
        ordered, notes = in_order_of(seed, given)
        return from_array(seed, ordered), notes
    if not all(isinstance(margin, Table | Mapping) for margin in given):
        raise InputError("the margins of an array are a mapping from axes to arrays, or a list of Margin.")
    return from_frame(seed, given), []


def _misses(cells: CellList, totals: list[np.ndarray]) -> Iterator[str]:
    for margin, own in zip(cells.margins, totals, strict=True):
        is_bare = (margin_totals(cells.start, margin) == 0) & (margin.values > 0)
        if is_bare.any():
            names = labels.some(margin.index()[is_bare[:-1]])
            yield f"the starting table has nothing under {names} of the margin {margin.name}, which are missed."
        is_missed = (relative_misses(own, margin) > _VISIBLE) & ~is_bare
        if is_missed.any():
            miss = labels.amount(np.abs(own - margin.values)[is_missed].sum())
            yield f"the margin {margin.name} is missed by {miss} in all, as `residuals` shows. Do the margins agree?"


def _optimise(
    cells: CellList, x: np.ndarray, method: str, importance: Sequence[float], tolerance: float
) -> tuple[str, str]:
    """Replace, in ``x``, each part that is not yet fitted."""
    off = np.any([(relative_misses(margin_totals(x, m), m) > tolerance)[m.position] for m in cells.margins], axis=0)
    status, solver = "optimal", "ipf"
    usable = np.flatnonzero(np.isin(cells.part, cells.part[off]) & (cells.start > 0))
    for rows in pd.Series(usable).groupby(cells.part[usable]).indices.values():
        own = usable[rows]
        records = pd.DataFrame({f"m{number}": margin.position[own] for number, margin in enumerate(cells.margins)})
        targets = [
            Target(pd.Series(margin.values[seen], seen), by=name, importance=weight)
            for name, margin, weight in zip(records, cells.margins, importance, strict=True)
            for seen in [np.unique(records[name])]
        ]
        controls = sum(len(target.values) for target in targets)
        require_memory(
            8 * controls * (len(own) + 4 * controls),
            f"reconciling {controls:,} margin cells",
            "Harmonise the margins first.",
        )
        fit = Problem(Sample(records.assign(start=cells.start[own]), weight="start"), targets=targets).solve(method)
        x[own], solver = fit.household_weights, fit.solver
        status = status if fit.converged else fit.status
    return status, solver

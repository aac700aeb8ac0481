"""What the classic methods share: scale the weights to one control after another, until nothing is left to gain."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from popopt import labels
from popopt.compile.arrays import Compiled, Level
from popopt.compiled_code import fast_kernel
from popopt.errors import UnsupportedError
from popopt.prepare import infeasibility
from popopt.solvers import limits
from popopt.solvers.solution import Settings, Solution

if TYPE_CHECKING:
    from popopt.model.problem import Problem

TOLERANCE, MOST_SWEEPS = 1e-7, 1000
# Scaling to a true zero could not be undone by the next control, so zero is approached this closely.
NEARLY_ZERO = 1e-12


@dataclass(frozen=True, eq=False)
class Margins:
    """Columns to scale to. Each block has (T, K) incidence and (Z, K) positions in ``values``."""

    incidence: Sequence[np.ndarray]
    slots: Sequence[np.ndarray]
    values: np.ndarray  # NaN where there is nothing to scale to

    @classmethod
    def of(cls, compiled: Compiled, controls: Sequence[int] | np.ndarray) -> Margins:
        """These controls, in the order in which they were declared."""
        order = sorted(controls, key=lambda k: compiled.controls[k].order)
        values = np.where(np.isin(compiled.cells.control, order), compiled.cells.value, np.nan)
        return cls(
            [b.incidence[:, order] for b in compiled.blocks],
            [compiled.slots[b.zones][:, order] for b in compiled.blocks],
            values,
        )

    @classmethod
    def by_area(cls, compiled: Compiled, level: Level, incidence: list[np.ndarray], values: np.ndarray) -> Margins:
        """Classes of a method's own, with (areas, classes) values."""
        positions = np.arange(values.size).reshape(values.shape)
        return cls(incidence, [positions[level.area_of_zone[b.zones]] for b in compiled.blocks], values.ravel())

    def __add__(self, other: Margins) -> Margins:
        return Margins(
            [np.hstack(pair) for pair in zip(self.incidence, other.incidence, strict=True)],
            [
                np.hstack([mine, theirs + len(self.values)])
                for mine, theirs in zip(self.slots, other.slots, strict=True)
            ],
            np.append(self.values, other.values),
        )

    @cached_property
    def _flat(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The nonzero entries by column, each with where its row of weights and its block's zones begin."""
        parts, offset, zone = [], 0, 0
        for incidence, slots in zip(self.incidence, self.slots, strict=True):
            column, row = np.nonzero(incidence.T)
            places = np.column_stack([offset + row * len(slots), np.full((len(row), 2), (zone, len(slots)))])
            parts.append((column, incidence[row, column].astype(float), places))
            offset, zone = offset + len(incidence) * len(slots), zone + len(slots)
        column, amount, places = map(np.concatenate, zip(*parts, strict=True))
        order, slots = np.argsort(column, kind="stable"), np.ascontiguousarray(np.vstack(self.slots).T)
        return np.searchsorted(column[order], np.arange(len(slots) + 1)), amount[order], places[order], slots

    def sweep(self, x: Grid) -> None:
        _sweep(
            x.flat, *self._flat, np.nan_to_num(np.maximum(self.values, NEARLY_ZERO)), np.zeros(len(self.values)), True
        )

    def totals(self, x: Grid) -> np.ndarray:
        totals = np.zeros(len(self.values))
        _sweep(x.flat, *self._flat, self.values, totals, False)
        return totals

    def error(self, totals: np.ndarray) -> float:
        return float(np.nanmax(np.abs(totals - self.values) / np.maximum(self.values, 1), initial=0))

    def delta(self, totals: np.ndarray) -> float:
        """PopGen's measure: the mean relative miss of the targets that are not (nearly) zero."""
        positive = self.values > 0.01
        return float(np.mean(np.abs(totals - self.values)[positive] / self.values[positive])) if positive.any() else 0.0


class Grid:
    """Each block's (rows, Z) weights, as views of one array."""

    def __init__(self, matrices: Sequence[np.ndarray]) -> None:
        self.flat = np.concatenate([matrix.ravel() for matrix in matrices])
        parts = np.split(self.flat, np.cumsum([matrix.size for matrix in matrices])[:-1])
        self.blocks = [part.reshape(matrix.shape) for part, matrix in zip(parts, matrices, strict=True)]


@fast_kernel
def _sweep(
    x: np.ndarray, starts: np.ndarray, amount: np.ndarray, places: np.ndarray, slots: np.ndarray,
    values: np.ndarray, totals: np.ndarray, scale: bool,
) -> None:  # fmt: skip
    by_zone = np.zeros(slots.shape[1])
    for column in range(len(slots)):
        by_zone[:] = 0
        for entry in range(starts[column], starts[column + 1]):
            start, zone, zones = places[entry]
            row, out = x[start : start + zones], by_zone[zone : zone + zones]
            for z in range(zones):
                out[z] += amount[entry] * row[z]
        for z in range(len(by_zone)):
            totals[slots[column, z]] += by_zone[z]
        if not scale:
            continue
        for z in range(len(by_zone)):
            cell = slots[column, z]
            by_zone[z] = values[cell] / totals[cell] if values[cell] > 0 and totals[cell] > 0 else 1
        for entry in range(starts[column], starts[column + 1]):
            start, zone, zones = places[entry]
            row, factor = x[start : start + zones], by_zone[zone : zone + zones]
            for z in range(zones):
                row[z] = max(row[z] * factor[z], min(row[z], 1e-100))


def begin(name: str, problem: Problem, settings: Settings) -> Compiled:
    """Refuse what no classic method can take."""
    compiled = problem._compiled
    negative = [c.name for c, column in zip(compiled.controls, compiled.incidence.T, strict=True) if (column < 0).any()]
    for present, what in (
        (problem.terms or problem.constraints, "cvxpy terms or constraints"),
        (problem.integer, "whole weights"),
        (negative, f"sums with negative amounts ({labels.some(negative)})"),
        (not compiled.blocks, "a region with no households"),
    ):
        if present:
            raise UnsupportedError(f"{name} only scales weights, and cannot take {what}. Use the method entropy.")
    if settings.solver != "auto":
        raise UnsupportedError(f"{name} is its own solver, and cannot use {settings.solver}. Leave the solver at auto.")
    limits.require_room(compiled, "classic")
    infeasibility.refuse_if_plain(problem)
    return compiled


def require_counts(name: str, compiled: Compiled, controls: np.ndarray, incidence: np.ndarray) -> None:
    sums = [
        compiled.controls[k].name
        for k, column in zip(controls, incidence.T, strict=True)
        if not np.isin(column, (0, 1)).all()
    ]
    if sums:
        raise UnsupportedError(f"{name} fits counts of categories, not sums ({labels.some(sums)}). Use ipu or entropy.")


def iterate(
    name: str,
    compiled: Compiled,
    margins: Margins,
    settings: Settings,
    step: Callable[[Grid], None] | None = None,
    last: Margins | None = None,
) -> tuple[Compiled, Solution]:
    """Repeat ``step`` (a sweep) until the margins hold or nothing moves. Then restore ``last`` and what is hard."""
    x, tolerance = Grid([block.usable_prior() for block in compiled.blocks]), settings.tolerance or TOLERANCE
    totals, status, errors, deltas = margins.totals(x), "iteration_limit", [], []
    most = settings.max_iterations or MOST_SWEEPS
    for sweeps in range(most + 1):
        errors.append(margins.error(totals))
        deltas.append(margins.delta(totals))
        if errors[-1] <= tolerance and (sweeps or not _trim(compiled, x)):
            status = "converged"
        if status != "iteration_limit" or sweeps == most:
            break
        (step or margins.sweep)(x)
        _trim(compiled, x)
        totals, before = margins.totals(x), totals
        if np.max(np.abs(totals - before) / np.maximum(totals, 1)) < 1e-4 * tolerance:
            status = "corner"
        settings.runner.progress("solve", sweeps, most)
    hard = Margins.of(compiled, np.unique(compiled.cells.control[compiled.cells.hard]))
    for restored in filter(None, (last, replace(hard, values=np.where(compiled.cells.hard, hard.values, np.nan)))):
        _restore(compiled, restored, x)
    history = {"iteration": np.arange(len(errors)), "error": np.array(errors), "delta": np.array(deltas)}
    details = {"delta": margins.delta(margins.totals(x))}
    solution = Solution.of(
        compiled, x.blocks, name, status, iterations=len(errors) - 1, history=history, details=details
    )
    return compiled, _explained(compiled, solution)


def _restore(compiled: Compiled, margins: Margins, x: Grid) -> None:
    before = np.inf
    for _ in range(MOST_SWEEPS):
        margins.sweep(x)
        _trim(compiled, x)
        error = margins.error(margins.totals(x))
        if error < 1e-10 or abs(error - before) < 1e-9 * error:
            return
        before = error


def _trim(compiled: Compiled, x: Grid) -> bool:
    """Scale each type's weights back inside its bounds. Returns whether any was outside."""
    trimmed = False
    for block, weights in zip(compiled.blocks, x.blocks, strict=True):
        summed = weights.sum(axis=1)
        outside = np.flatnonzero(((summed > block.upper) | (summed < block.lower)) & (summed > 0))
        weights[outside] *= (np.clip(summed, block.lower, block.upper)[outside] / summed[outside])[:, None]
        trimmed |= bool(len(outside))
    return trimmed


def _explained(compiled: Compiled, solution: Solution) -> Solution:
    if solution.status == "converged":
        return solution
    miss = compiled.cells.miss(solution.totals)
    missed = np.flatnonzero(miss > 0.01)
    how = "reached a corner solution" if solution.status == "corner" else "did not converge"
    worst = missed[np.argsort(-miss[missed], kind="stable")]
    where = (
        f" {len(missed):,} cells are missed by over 0.01, most of all {labels.some(map(compiled.describe, worst[:3]))}."
        * bool(len(missed))
    )
    note = (
        f"{solution.solver} {how} in {solution.iterations:,} sweeps, with delta {solution.details['delta']:.2g}.{where}"
    )
    return replace(solution, warnings=(note,))

"""What the classic methods share: scale the weights to one control after another, until nothing is left to gain."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from popopt import labels
from popopt.compile.arrays import Compiled
from popopt.compile.programme import Programme
from popopt.errors import UnsupportedError
from popopt.solvers.classic.margins import Grid, Margins
from popopt.solvers.limits import require_room_for_all_weights, require_room_for_blocks
from popopt.solvers.solution import TIME_LIMIT, Solution, SolverOptions

TOLERANCE, MOST_SWEEPS = 1e-7, 1000
_NEAR = 1e-3  # the share of a hard target by which a first-order solver may be off
_OWN_MARGINS = 0.01  # the miss that the stand-ins for zero can leave
_STILL = 1e-4  # totals that move by less than this share of the tolerance in a sweep have settled


def require_scalable(name: str, programme: Programme) -> None:
    """Refuse what no classic method can take."""
    compiled = programme.compiled
    negative = [c.name for c, column in zip(compiled.controls, compiled.incidence.T, strict=True) if (column < 0).any()]
    limits = [compiled.controls[k].name for k in np.unique(compiled.cells.control[compiled.cells.side != 0])]
    ratios = [compiled.controls[ratio.control].name for ratio in compiled.varying_ratios]
    for present, what in (
        (ratios, f"quantiles, or ratios whose denominator no hard target fixes ({labels.some(ratios)})"),
        (limits, f"targets with one side ({labels.some(limits)})"),
        (programme.terms or programme.constraints, "cvxpy terms or constraints"),
        (programme.integer, "whole weights"),
        (negative, f"sums with negative amounts ({labels.some(negative)})"),
        (not compiled.blocks, "a region with no households"),
    ):
        if present:
            raise UnsupportedError(f"{name} only scales weights, and cannot take {what}. Use the method entropy.")
    require_room_for_all_weights(compiled)
    require_room_for_blocks(compiled, with_hessians=False)


def require_counts(name: str, compiled: Compiled, controls: np.ndarray, incidence: np.ndarray) -> None:
    sums = [
        compiled.controls[k].name
        for k, column in zip(controls, incidence.T, strict=True)
        if not np.isin(column, (0, 1)).all()
    ]
    if sums:
        raise UnsupportedError(f"{name} fits counts of categories, not sums ({labels.some(sums)}). Use ipu or entropy.")


@dataclass(frozen=True, eq=False)
class Sweeps:
    """A classic method, set up for one problem."""

    name: str
    compiled: Compiled  # with the types split as finely as the method needs
    margins: Margins
    step: Callable[[Grid], None] | None = None  # one iteration, if it is not a plain sweep of the margins
    last: Margins | None = None  # restored at the end, before the hard targets are
    tolerance: float = TOLERANCE

    def solve(self, options: SolverOptions) -> Solution:
        compiled, margins = self.compiled, self.margins
        x = Grid([block.usable_prior() for block in compiled.blocks])
        status, errors, deltas = self._iterate(x, options)
        if self.last is not None:
            _restore(compiled, self.last, x)
        _restore(compiled, _hard_margins(compiled, compiled.cells.hard), x)
        solution = Solution.of(
            compiled,
            x.blocks,
            self.name,
            status,
            iterations=len(errors) - 1,
            history={"iteration": np.arange(len(errors)), "error": np.array(errors), "delta": np.array(deltas)},
            details={"delta": margins.delta(margins.totals(x))},
        )
        # Margins of a method's own making can hold where the user's targets do not.
        allowed = np.maximum(_OWN_MARGINS, 10 * (options.tolerance or self.tolerance) * compiled.cell_sizes)
        if status == "converged" and (np.abs(solution.totals - compiled.cells.value) > allowed).any():
            solution = replace(solution, status="corner")
        return _explained(compiled, solution)

    def _iterate(self, x: Grid, options: SolverOptions) -> tuple[str, list[float], list[float]]:
        """Repeat the step until the margins hold or nothing moves. Returns the status, and each error and delta."""
        margins = self.margins
        step = self.step or margins.sweep
        tolerance = options.tolerance or self.tolerance
        most = options.max_iterations or MOST_SWEEPS
        totals = margins.totals(x)
        errors, deltas = [margins.error(totals)], [margins.delta(totals)]
        if errors[0] <= tolerance and not _trim(self.compiled, x):
            return "converged", errors, deltas
        for done in range(most):
            before = totals
            step(x)
            _trim(self.compiled, x)
            totals = margins.totals(x)
            errors.append(margins.error(totals))
            deltas.append(margins.delta(totals))
            options.runner.progress("sweep", done, most)
            if errors[-1] <= tolerance:
                return "converged", errors, deltas
            if np.max(np.abs(totals - before) / np.maximum(totals, 1)) < _STILL * tolerance:
                return "corner", errors, deltas
            if not options.seconds_left:
                return TIME_LIMIT, errors, deltas
        return "iteration_limit", errors, deltas


def _hard_margins(compiled: Compiled, chosen: np.ndarray) -> Margins:
    margins = Margins.of(compiled, np.unique(compiled.cells.control[chosen]))
    return replace(margins, values=np.where(chosen, margins.values, np.nan))


def _restore(compiled: Compiled, margins: Margins, x: Grid) -> None:
    before = np.inf
    for _ in range(MOST_SWEEPS):
        margins.sweep(x)
        _trim(compiled, x)
        error = margins.error(margins.totals(x))
        if error < 1e-12 or abs(error - before) < 1e-9 * error:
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
    endings = {"corner": "reached a corner solution", TIME_LIMIT: "reached the time limit"}
    how = endings.get(solution.status, "did not converge")
    worst = missed[np.argsort(-miss[missed], kind="stable")]
    note = f"{solution.solver} {how} in {solution.iterations:,} sweeps, with delta {solution.details['delta']:.2g}."
    if len(missed):
        largest = labels.some(map(compiled.describe, worst[:3]))
        note += f" {len(missed):,} cells are missed by over 0.01, most of all {largest}."
    return replace(solution, warnings=(note,))


def restore_hard_targets(compiled: Compiled, weights: list[np.ndarray]) -> list[np.ndarray]:
    """Another solver's weights, scaled onto the hard targets and into the bounds that its tolerance left them near."""
    cells, x = compiled.cells, Grid(weights)
    is_scalable = compiled.incidence.min(axis=0, initial=0)[cells.control] >= 0
    exact = cells.hard & (cells.low == cells.high) & (cells.extent == 0) & is_scalable
    totals = compiled.gather([block.totals(own) for block, own in zip(compiled.blocks, weights, strict=True)])
    if len(cells.broken(totals, _NEAR)):
        return weights  # that is no matter of tolerance, and is not to be hidden
    is_off = (cells.miss(totals) > compiled.noise(TOLERANCE))[exact].any()
    if _trim(compiled, x) or is_off:
        _restore(compiled, _hard_margins(compiled, exact), x)
    return x.blocks

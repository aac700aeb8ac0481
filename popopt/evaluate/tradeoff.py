"""Trade the miss on the targets against the departure from the sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from popopt.compile.arrays import Compiled
from popopt.compile.compiler import compiled_of
from popopt.errors import InputError
from popopt.evaluate.metrics import score
from popopt.model.losses import require_positive
from popopt.registry import find_method
from popopt.runner import Progress, silent
from popopt.synthesis.checks import identities
from popopt.synthesis.fit import Fit, notes_of
from popopt.synthesis.prepare.corrections import with_values
from popopt.synthesis.prepare.softening import soften, targets_to_soften
from popopt.synthesis.presentation import outcome_of
from popopt.synthesis.problem import Problem
from popopt.synthesis.settings import Settings, settings_or_default

SOFTNESS = (1.0, 0.3, 0.1, 0.05, 0.03, 0.02, 0.01, 0.003, 0.001)
_WIDER = 3.0  # the factor to the next softness beyond an edge
_HARDEST, _SOFTEST = 1e-4, 10.0  # beyond these, targets are as good as hard, or as good as absent


@dataclass(frozen=True, eq=False)
class Tradeoff:
    """``curve`` has a row for each softness, and a last one, of softness 0, for the problem as declared.

    ``prices`` ranks the swept controls by their net shadow price at ``priced_at``: the swept softness that
    is best if targets were held out, and else the least. A price of p scales a household that counts once by
    ``exp(p)``. The net price is the mean absolute price without what cancels between controls that must add up to each
    other.
    """

    curve: pd.DataFrame
    prices: pd.DataFrame
    priced_at: float
    best: float | None
    warnings: tuple[str, ...] = ()  # of the settings that had no effect


def tradeoff(
    problem: Problem,
    softness: Sequence[float] = SOFTNESS,
    targets: Sequence[str] | None = None,
    *,
    folds: int = 0,
    seed: int = 0,
    workers: int = 1,
    progress: Progress | None = None,
    settings: Settings | None = None,
) -> Tradeoff:
    """Solve the problem at each softness (see `soften`), from soft to hard, each fit starting the next.

    With two or more ``folds``, each fold of the swept totals is left out in turn and predicted by the rest. The
    ``holdout_error`` is the root mean square of the miss over the square root of the target, and is least at ``best``.
    That is 0 if the problem as declared does best. While the least error of the sweep lies at its edge, the sweep
    is widened by a factor of 3, within 0.0001 and 10.
    ``settings`` are a project's, and give the preparation, the method and the solver.
    """
    steps = sorted(set(softness), reverse=True)
    if not steps or folds == 1 or folds < 0 or folds % 1:
        raise InputError("give one or more values of softness, and no folds or at least two.")
    for value in steps:
        require_positive("the softness", value)
    settings = settings_or_default(settings)
    if workers != 1:
        settings = settings.replace(workers=workers)
    problem, settings = settings.prepared(problem), settings.without_preparation()
    levelled = _levelled(problem, settings)
    compiled = compiled_of(levelled)
    swept = _swept_cells(levelled, targets)
    swept_totals = swept[compiled.is_total[compiled.cells.control[swept]]]
    if folds and not len(swept_totals):
        raise InputError("only counts and sums are held out, and the soft targets are limits or ratios. Give no folds.")
    held_out = np.array_split(np.random.default_rng(seed).permutation(swept_totals), folds) if folds else []
    sweeping, warnings = _for_the_sweep(settings, soften(levelled, steps[0], targets))

    def softened(value: float) -> Problem:
        return soften(levelled, value, targets)

    sweep = _Sweep(problem, compiled, held_out, sweeping)
    for done, value in enumerate(steps):
        (progress or silent)(f"softness {value:g}", done, len(steps))
        sweep.add(value, softened(value))
    while folds and (beyond := _beyond_the_edge(sweep.errors)):
        sweep.add(beyond, softened(beyond))
    priced_at = min(sweep.errors, key=sweep.errors.__getitem__) if folds else steps[-1]
    by_record = np.nan_to_num(np.asarray(sweep.prices[priced_at], float)) * compiled.cell_scales

    as_declared = _Sweep(problem, compiled, held_out, settings)
    declared = as_declared.add(0.0, problem, blinded=levelled)
    curve = pd.DataFrame([*sweep.rows, *as_declared.rows]).sort_values("softness", ascending=False, ignore_index=True)
    best = float(curve["softness"][curve["holdout_error"].idxmin()]) if folds else None
    return Tradeoff(curve, _ranked(compiled, by_record, swept), priced_at, best, (*warnings, *notes_of(declared)))


class _Sweep:
    """Fits of one problem at several softnesses, each started from the one before."""

    def __init__(self, original: Problem, compiled: Compiled, held_out: list[np.ndarray], settings: Settings) -> None:
        self.original, self.compiled, self.held_out, self.settings = original, compiled, held_out, settings
        self.rows: list[dict[str, Any]] = []
        self.errors: dict[float, float] = {}
        self.prices: dict[float, np.ndarray | None] = {}
        self._fit: Fit | None = None
        self._blind_fits: list[Fit | None] = [None] * len(held_out)

    def add(self, softness: float, problem: Problem, blinded: Problem | None = None) -> Fit:
        """``blinded`` takes the problem's place where cells are held out."""
        self._fit = fit = self.settings.solve(problem, nearby=self._fit)
        self.rows.append({"softness": softness, **score(self.original, fit), "iterations": fit.iterations})
        self.prices[softness] = outcome_of(fit).solution.prices
        if self.held_out:
            self.rows[-1]["holdout_error"] = self.errors[softness] = self._holdout_error(blinded or problem)
        return fit

    def _holdout_error(self, problem: Problem) -> float:
        errors = []
        for fold, ids in enumerate(self.held_out):
            values = self.compiled.cells.value.copy()
            values[ids] = np.nan
            blind = self.settings.solve(with_values(problem, values), nearby=self._blind_fits[fold])
            self._blind_fits[fold] = blind
            errors.append(_squared_errors(self.compiled, outcome_of(blind).totals)[ids])
        return float(np.sqrt(np.concatenate(errors).mean()))


def _beyond_the_edge(errors: dict[float, float]) -> float | None:
    """The next softness to try, if the least error lies at an edge of those tried."""
    best = min(errors, key=errors.__getitem__)
    if best == min(errors) and best / _WIDER >= _HARDEST:
        return float(f"{best / _WIDER:.2g}")
    if best == max(errors) and best * _WIDER <= _SOFTEST:
        return float(f"{best * _WIDER:.2g}")
    return None


def _levelled(problem: Problem, settings: Settings) -> Problem:
    """A method that reconciles leaves targets with standard errors alone, so their tables are scaled beforehand."""
    if settings.method is None or not find_method(settings.method).reconciles:
        return problem
    return with_values(problem, settings.plan(problem).compiled.cells.value)


def _swept_cells(problem: Problem, names: Sequence[str] | None) -> np.ndarray:
    compiled, chosen = compiled_of(problem), targets_to_soften(problem, names)
    controls = [k for k, control in enumerate(compiled.controls) if problem.targets[control.target] in chosen]
    return np.flatnonzero(np.isin(compiled.cells.control, controls) & compiled.cells.specified)


def _for_the_sweep(settings: Settings, softened: Problem) -> tuple[Settings, list[str]]:
    """A method with losses of its own would give the same fit at every softness, and so has to stand aside."""
    plan = settings.plan(softened)
    if plan.method is None or not {"loss", "standard_error"} & set(plan.unused):
        return settings, []
    warning = (
        f"the `method` {plan.method.name} has losses of its own, so it and its solver give only the last row. "
        "The others are solved by the problem's own divergence."
    )
    return replace(
        settings, method=None, options={}, solver="auto", tolerance=None, max_iterations=None, solver_options=None
    ), [warning]


def _squared_errors(compiled: Compiled, totals: np.ndarray) -> np.ndarray:
    """Each cell's squared miss over its target, both in records."""
    cells = compiled.cells
    scale = compiled.cell_scales
    return (totals - cells.value) ** 2 / (scale * np.fmax(np.abs(cells.value), scale))


def _ranked(compiled: Compiled, prices: np.ndarray, swept: np.ndarray) -> pd.DataFrame:
    gram, scale = identities.gram_of(compiled), compiled.control_scales
    null = np.array(list(identities.identities(gram, identities.columns_of(compiled)))).reshape(-1, len(gram)) * scale
    reach = np.sqrt(np.diag(gram)) / scale * np.isin(np.arange(len(gram)), compiled.cells.control[swept])
    # Adding any row of `null` to a zone's prices changes no weight. The net prices are the least such ones.
    by_zone = prices[compiled.slots]
    net = by_zone - (by_zone * reach) @ np.linalg.pinv(null * reach, rcond=1e-9) @ null
    in_cell = np.bincount(compiled.slots.ravel(), (np.abs(net) * compiled.size[:, None]).ravel())
    households = np.bincount(compiled.slots.ravel(), np.repeat(compiled.size, len(gram)))
    frame = compiled.frame(swept, price=prices, net=in_cell / np.maximum(households, 1e-300))
    # Weighted by the target, so that a large price on an empty cell does not stand for a large distortion.
    size, keys = frame["target"].abs() + 1, [frame["control"], frame["level"]]
    means = pd.DataFrame({"net_price": frame["net"], "mean_abs_price": frame["price"].abs()}).mul(size, axis=0)
    worst = frame.loc[frame["price"].abs().groupby(keys).idxmax()].set_index(["control", "level"])
    table = (
        means.groupby(keys)
        .sum()
        .div(size.groupby(keys).sum(), axis=0)
        .assign(largest_price=worst["price"], in_zone=worst["zone"])
    )
    return table.sort_values("net_price", ascending=False).reset_index()

"""Trade the miss on the targets against the departure from the sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from popopt.compile.arrays import Compiled
from popopt.compile.compiler import compiled_of
from popopt.errors import InputError
from popopt.evaluate.metrics import score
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


@dataclass(frozen=True, eq=False)
class Tradeoff:
    """``curve`` has a row for each softness, and a last one, of softness 0, for the problem as declared.

    ``prices`` ranks the swept controls by their net shadow price at ``priced_at``: the ``best`` softness
    if targets were held out, and else the least. A price of p scales a household that counts once by ``exp(p)``.
    The net price is the mean absolute price without what cancels between controls that must add up to each other.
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
    ``settings`` are a project's, and give the preparation, the method and the solver.
    """
    steps = sorted(set(softness), reverse=True)
    if not steps or folds == 1 or folds < 0:
        raise InputError("give one or more values of softness, and no folds or at least two.")
    settings = settings_or_default(settings)
    if workers != 1:
        settings = settings.replace(workers=workers)
    problem, settings = settings.prepared(problem), settings.without_preparation()
    levelled = _levelled(problem, settings)
    compiled = compiled_of(levelled)
    swept = _swept_cells(levelled, targets)
    swept_totals = swept[compiled.is_total[compiled.cells.control[swept]]]
    held_out = np.array_split(np.random.default_rng(seed).permutation(swept_totals), folds) if folds else []
    sweeping, warnings = _for_the_sweep(settings, soften(levelled, steps[0], targets))

    rows, prices = [], {}
    fit = None
    blind_fits: list[Fit | None] = [None] * folds
    for done, value in enumerate(steps):
        (progress or silent)(f"softness {value:g}", done, len(steps))
        softened = soften(levelled, value, targets)
        fit = sweeping.solve(softened, nearby=fit)
        row = {"softness": value, **score(problem, fit), "iterations": fit.iterations}
        errors = []
        for fold, ids in enumerate(held_out):
            values = compiled.cells.value.copy()
            values[ids] = np.nan
            blind_fits[fold] = blind = sweeping.solve(with_values(softened, values), nearby=blind_fits[fold])
            errors.append(_squared_errors(compiled, outcome_of(blind).totals)[ids])
        if errors:
            row["holdout_error"] = np.sqrt(np.concatenate(errors).mean())
        rows.append(row)
        prices[value] = outcome_of(fit).solution.prices
    declared = settings.solve(problem)
    curve = pd.DataFrame([*rows, {"softness": 0.0, **score(problem, declared), "iterations": declared.iterations}])

    best = float(curve["softness"][curve["holdout_error"].idxmin()]) if folds else None
    priced_at = best or steps[-1]
    by_record = np.nan_to_num(np.asarray(prices[priced_at], float)) * compiled.cell_scales
    return Tradeoff(curve, _ranked(compiled, by_record, swept), priced_at, best, (*warnings, *notes_of(declared)))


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

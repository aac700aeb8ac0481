"""Trade the miss on the targets against the departure from the sample."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from popopt import labels
from popopt.compile.arrays import Compiled
from popopt.errors import InputError
from popopt.evaluate.metrics import score
from popopt.model.fit import Fit
from popopt.model.losses import Squared, require_positive
from popopt.model.problem import Problem
from popopt.model.target import Target
from popopt.prepare import identities
from popopt.prepare.corrections import with_values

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


def _chosen(problem: Problem, names: Sequence[str] | None) -> list[Target]:
    known = [target.name for target in problem.targets]
    for name in set(names or ()) - set(known):
        raise InputError(f"there is no target {name!r}. {labels.suggest(name, known)}")
    chosen = [target for target in problem.targets if target.name in names] if names else list(problem.soft_targets)
    if not chosen:
        raise InputError("every target is hard. Name the targets to soften.")
    return chosen


def soften(problem: Problem, softness: float = 0.05, targets: Sequence[str] | None = None) -> Problem:
    """Give the named targets, by default all soft ones, a standard error of ``softness * max(value, 1)``.

    Their loss becomes squared, and their importances count relative to the median among them.
    """
    require_positive("the softness", softness)
    chosen, compiled = _chosen(problem, targets), problem._compiled
    typical = np.median([target.mean_importance for target in chosen]) or 1
    scale = {problem.targets[control.target]: control.scale for control in compiled.controls}

    def softened(target: Target) -> Target:
        error = softness * target.cells.abs().clip(lower=scale[target])
        return target.replace(hard=False, loss=Squared(1 / typical), standard_error=error)

    return problem.replace(targets=[softened(target) if target in chosen else target for target in problem.targets])


def tradeoff(
    problem: Problem,
    softness: Sequence[float] = SOFTNESS,
    targets: Sequence[str] | None = None,
    *,
    folds: int = 0,
    seed: int = 0,
    workers: int = 1,
    progress: Callable[[str, int, int], None] | None = None,
) -> Tradeoff:
    """Solve the problem at each softness (see `soften`), from soft to hard, each fit starting the next.

    With two or more ``folds``, each fold of the swept cells is left out in turn and predicted by the rest. The
    ``holdout_error`` is the root mean square of the miss over the square root of the target, and is least at ``best``.
    """
    steps, compiled, chosen = sorted(set(softness), reverse=True), problem._compiled, _chosen(problem, targets)
    if not steps or folds == 1 or folds < 0:
        raise InputError("give one or more values of softness, and no folds or at least two.")
    controls = [k for k, control in enumerate(compiled.controls) if problem.targets[control.target] in chosen]
    cells, scale = compiled.cells, compiled.control_scales[compiled.cells.control]
    swept = np.flatnonzero(np.isin(cells.control, controls) & cells.specified)
    held = np.array_split(np.random.default_rng(seed).permutation(swept), folds) if folds else []
    rows, prices, starts = [], {}, dict[int, Fit]()
    for done, value in enumerate(steps):
        if progress is not None:
            progress(f"softness {value:g}", done, len(steps))
        softened, errors = soften(problem, value, targets), []
        starts[-1] = fit = softened.solve(start=starts.get(-1), workers=workers)
        for fold, ids in enumerate(held):
            blind = with_values(softened, np.where(np.isin(np.arange(len(cells)), ids), np.nan, cells.value))
            starts[fold] = blind.solve(start=starts.get(fold), workers=workers)
            errors.append(
                (starts[fold]._solution.totals - cells.value)[ids] ** 2
                / (scale * np.fmax(np.abs(cells.value), scale))[ids]
            )
        holdout = {"holdout_error": np.sqrt(np.concatenate(errors).mean())} if errors else {}
        rows.append({"softness": value, **score(problem, fit), "iterations": fit.iterations, **holdout})
        prices[value] = fit._solution.prices
    declared = problem.solve(workers=workers)
    curve = pd.DataFrame([*rows, {"softness": 0.0, **score(problem, declared), "iterations": declared.iterations}])
    best = float(curve["softness"][curve["holdout_error"].idxmin()]) if folds else None
    priced_at = best or steps[-1]
    return Tradeoff(
        curve, _ranked(compiled, np.nan_to_num(np.asarray(prices[priced_at], float)) * scale, swept), priced_at, best
    )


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

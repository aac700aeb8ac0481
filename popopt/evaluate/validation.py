"""Validation against a known population, after Müller and Axhausen (2011, section 3.2)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from popopt.errors import InfeasibleError, InputError, SolverError, UnsupportedError
from popopt.evaluate.contenders import MethodSpec, contenders, remarks
from popopt.evaluate.truth import Tables, Truth
from popopt.runner import Progress, silent
from popopt.synthesis.fit import Fit
from popopt.synthesis.population import Population
from popopt.synthesis.problem import Problem
from popopt.synthesis.settings import Settings, settings_or_default

_SAMPLE_RATE = 0.05


@dataclass(frozen=True, eq=False)
class Validation:
    """``runs`` has a row for each seed and method; ``scores`` also for each stage (fitted, rounded) and table."""

    scores: pd.DataFrame
    runs: pd.DataFrame

    @property
    def summary(self) -> pd.DataFrame:
        """SRMSE and G2 as means over the tables: their mean and standard deviation over the seeds."""
        by_seed = self.scores.groupby(["method", "stage", "seed"], sort=False)[["srmse", "g2"]].mean()
        summary = by_seed.groupby(["method", "stage"], sort=False).agg(["mean", "std"])
        return summary.set_axis(["srmse", "srmse_sd", "g2", "g2_sd"], axis=1).reset_index()

    @property
    def wins(self) -> pd.DataFrame:
        """In how many tables, over all seeds, each method is the best. Methods that tie all win."""
        scores = self.scores[["srmse", "g2"]]
        best = scores.groupby([self.scores[key] for key in ("seed", "stage", "table")]).transform("min")
        won = (scores <= best + 1e-9 * best.abs()).add_suffix("_wins").assign(tables=1)
        return won.groupby([self.scores["method"], self.scores["stage"]], sort=False).sum().reset_index()


def validate(
    problem: Problem,
    households: pd.DataFrame,
    persons: pd.DataFrame | None = None,
    methods: Sequence[MethodSpec] = ("entropy", "ipu", "hipf"),
    *,
    sample_rate: float = _SAMPLE_RATE,
    back_cast: bool = False,
    noise: float = 0.0,
    seeds: Sequence[int] = (0,),
    attributes: Sequence[str] | None = None,
    level: str | None = None,
    rounding: str | None = None,
    progress: Progress | None = None,
    settings: Settings | None = None,
    **solving: Any,
) -> Validation:
    """Draw a sample from a full population, count the targets from it, synthesise, and score all three-way tables.

    ``problem`` lends its zones, controls and bounds; its sample and values are replaced. ``households`` has the
    sample's columns and one for the smallest level. ``noise`` is the relative standard deviation added to soft
    targets. The tables are of ``attributes`` (by default all with at most 20 classes) in each area of ``level`` (by
    default the smallest), whether controlled or not. ``settings`` are a project's: its steps of preparation apply
    to each drawn problem. ``solving`` has arguments of `Problem.solve`.

    A ``back_cast`` (Rich, 2018) draws no sample. The problem's own, from an earlier year, is fitted to the totals of
    the later population, and scored on it. ``runs`` then has the ``deviation``: the per cent by which the areas of
    ``level`` miss their true numbers of persons, or of households where there are no persons.
    """
    chosen = contenders(methods, settings_or_default(settings).replace(rounding=rounding), solving)
    truth = Truth.of(problem, households, persons)
    if back_cast and sample_rate != _SAMPLE_RATE:
        raise InputError("a back-cast uses the problem's own sample, and draws none. Leave out the sample rate.")
    tables = Tables(truth, attributes, level, problem.sample if back_cast else None)
    if back_cast:
        drawn = {seed: truth.with_true_targets(noise, np.random.default_rng(seed)) for seed in seeds}
    else:
        drawn = {seed: truth.draw(sample_rate, noise, seed) for seed in seeds}
    scores, runs = [], []
    for done, (seed, contender) in enumerate(product(seeds, chosen)):
        (progress or silent)(contender.name, done, len(seeds) * len(chosen))
        name = f"{contender.name} ({contender.options})" if contender.options else contender.name
        head = {"seed": seed, "method": name}
        own = contender.settings.replace(seed=seed)
        try:
            fit = own.solve(drawn[seed])
            results: dict[str, Fit | Population] = {"fitted": fit}
            if own.is_whole:
                results["rounded"] = own.round(fit)
        except (InfeasibleError, SolverError, UnsupportedError) as error:
            runs.append(head | {"status": "failed", "reason": " ".join(str(error).split()), "notes": ""})
            continue
        runs.append(head | {"status": fit.status, "weighted_miss": fit.weighted_miss, **remarks(contender, fit)})
        if back_cast:
            runs[-1]["deviation"] = tables.deviation(drawn[seed], results.get("rounded", fit))
        scores += [tables.score(drawn[seed], result).assign(**head, stage=stage) for stage, result in results.items()]
    if not scores:
        raise SolverError(f"no method gave a result. The first said: {runs[0]['reason'] if runs else 'nothing'}")
    return Validation(
        pd.concat(scores, ignore_index=True)[["seed", "method", "stage", "table", "controlled", "srmse", "g2"]],
        pd.DataFrame(runs).filter(["seed", "method", "status", "reason", "weighted_miss", "notes", "deviation"]),
    )

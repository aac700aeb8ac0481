"""The one scorer. It looks only at weights, so it treats every method and every tool alike."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy

from popopt.compile.arrays import Compiled
from popopt.compile.compiler import compiled_of
from popopt.compile.tables import share_error
from popopt.output.summary import effective_sample_size
from popopt.synthesis.problem import Problem
from popopt.synthesis.totals import AnyResult, cell_totals, weights_of


def srmse(result: np.ndarray, truth: np.ndarray) -> float:
    """The root mean squared error over the mean of the truth."""
    return float(np.sqrt(np.mean((result - truth) ** 2)) / truth.mean()) if truth.any() else np.nan


def g2(result: np.ndarray, truth: np.ndarray) -> float:
    """The deviance ``2 sum (N log(N / F) - N + F)``, in which F counts as at least half of ``min(N, 1)``.

    Where the sums agree, that is the usual ``2 sum N log(N / F)``. Where they do not, that one rewards a surplus.
    """
    return float(2 * scipy.special.kl_div(truth, np.maximum(result, np.minimum(truth, 1) / 2)).sum())


def _priors_by_area(compiled: Compiled) -> Callable[[int], np.ndarray]:
    """Each record's prior in a seed area. Only where samples are pooled does it differ from area to area."""
    if not any(block.pool_share for block in compiled.blocks):
        return lambda area: compiled.prior
    blocks = {compiled.area_of(block): block for block in compiled.blocks}

    def prior_in(area: int) -> np.ndarray:
        if area not in blocks:
            return compiled.prior
        return np.bincount(blocks[area].members, blocks[area].member_prior, len(compiled.sample))

    return prior_in


def score(problem: Problem, result: AnyResult) -> pd.Series:
    """Measure a fit, a population, or another tool's table (see `Fit.from_weights`) against a problem.

    Delta, chi-square, SRMSE and G2 are over the cells that count records, not sums, limits or ratios; delta and
    chi-square skip targets of zero. The divergence is the entropy from the prior over all zones and records, and the
    expansion a record's weight over its prior, both summed over zones. The share error is the per cent of households or
    persons that stand in another category than their area's published shares give, whatever the table's sum.
    """
    compiled, cells = compiled_of(problem), compiled_of(problem).cells
    totals, summed, divergence = np.zeros(len(cells)), np.zeros(len(compiled.sample)), compiled.prior.sum()
    share = compiled.size / np.maximum(np.bincount(compiled.area_of_zone, compiled.size), 1e-300)[compiled.area_of_zone]
    prior_in = _priors_by_area(compiled)
    for zones, records, x in weights_of(problem, result):
        totals += cell_totals(compiled, zones, records, x)
        summed[records] += x.sum(axis=1)
        prior = prior_in(int(compiled.area_of_zone[zones[0]]))[records]
        divergence += scipy.special.rel_entr(x, np.outer(prior, share[zones])).sum() - x.sum()
    is_count = np.array([control.is_total and not control.is_sum for control in compiled.controls])
    counts, miss = cells.specified & is_count[cells.control], cells.miss(totals)
    positive = counts & (cells.value > 0)
    gap, target = (totals - cells.value)[positive], cells.value[positive]
    chi_square, expansion = np.sum(gap**2 / target), (summed / np.where(compiled.prior > 0, compiled.prior, np.nan))
    return pd.Series({
        "total_abs_error": miss.sum(),
        "weighted_abs_error": cells.weighted_miss(totals),
        "hard_error": miss[cells.hard].sum(),
        "share_error": share_error(compiled, totals),
        "cells_off": np.count_nonzero(miss > 0.5),
        "delta": np.mean(np.abs(gap) / target) if len(target) else np.nan,
        "chi_square": chi_square,
        "p_value": scipy.special.chdtrc(max(len(target) - 1, 1), chi_square),
        "srmse": srmse(totals[counts], cells.value[counts]),
        "g2": g2(totals[counts], cells.value[counts]),
        "divergence": divergence,
        "effective_sample_size": effective_sample_size(summed),
        "min_expansion": np.fmin.reduce(expansion),
        "max_expansion": np.fmax.reduce(expansion),
    })  # fmt: skip

"""The one scorer. It looks only at weights, so it treats every method and every tool alike."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd

from popopt.compile.arrays import Compiled
from popopt.errors import InputError
from popopt.model.fit import Fit
from popopt.model.problem import Problem
from popopt.population.population import Population
from popopt.solvers.given import read_rows

Result: TypeAlias = Fit | Population | pd.DataFrame


def weights_of(problem: Problem, result: Result) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Zones, records and their (records, zones) weights, a seed area at a time."""
    compiled = problem._compiled
    if isinstance(result, pd.DataFrame):
        zone, record, weight = read_rows(problem, result)
        for rows in pd.Series(zone).groupby(compiled.area_of_zone[zone]).indices.values():
            (zones, column), (records, row) = (np.unique(key[rows], return_inverse=True) for key in (zone, record))
            matrix = np.bincount(row * len(zones) + column, weight[rows], len(records) * len(zones))
            yield zones, records, matrix.reshape(len(records), -1)
        return
    fit = result if isinstance(result, Fit) else result.fit
    if not (fit._compiled.zones.equals(compiled.zones) and fit._compiled.sample.ids.equals(compiled.sample.ids)):
        raise InputError("the result is of another sample or other zones than the problem.")
    yield from ((block.zones, block.members, weights) for block, weights in result._by_member())


def _totals(compiled: Compiled, zones: np.ndarray, records: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.bincount(
        compiled.slots[zones].ravel(), (x.T @ compiled.incidence[records].astype(float)).ravel(), len(compiled.cells)
    )


def score_totals(problem: Problem, result: Result) -> np.ndarray:
    """The result's total in each of the problem's cells."""
    compiled = problem._compiled
    return sum((_totals(compiled, *part) for part in weights_of(problem, result)), np.zeros(len(compiled.cells)))


def srmse(result: np.ndarray, truth: np.ndarray) -> float:
    """The root mean squared error over the mean of the truth."""
    return float(np.sqrt(np.mean((result - truth) ** 2)) / truth.mean()) if truth.any() else np.nan


def g2(result: np.ndarray, truth: np.ndarray) -> float:
    """``2 sum N log(N / F)``. A cell with N = 0 adds nothing, and F counts as at least half of ``min(N, 1)``."""
    truth, result = truth[truth > 0], result[truth > 0]
    return float(2 * truth @ np.log(truth / np.maximum(result, np.minimum(truth, 1) / 2)))


def effective_sample_size(weights: np.ndarray) -> float:
    """Kish's ``(sum of w)**2 / sum of w**2``."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def score(problem: Problem, result: Result) -> pd.Series:
    """Measure a fit, a population, or another tool's table (see `Fit.from_weights`) against a problem.

    Delta, chi-square, SRMSE and G2 are over the cells that count records, not sums; delta and chi-square skip
    targets of zero. The divergence is the entropy from the prior over all zones and records, and the expansion a
    record's weight over its prior, both summed over zones.
    """
    from scipy.special import chdtrc, rel_entr

    compiled, cells = problem._compiled, problem._compiled.cells
    totals, summed, divergence = np.zeros(len(cells)), np.zeros(len(compiled.sample)), compiled.prior.sum()
    share = compiled.size / np.maximum(np.bincount(compiled.area_of_zone, compiled.size), 1e-300)[compiled.area_of_zone]
    for zones, records, x in weights_of(problem, result):
        totals += _totals(compiled, zones, records, x)
        summed[records] += x.sum(axis=1)
        divergence += rel_entr(x, np.outer(compiled.prior[records], share[zones])).sum() - x.sum()
    is_count = np.array([problem.targets[control.target].sum is None for control in compiled.controls])
    counts, miss = cells.specified & is_count[cells.control], cells.miss(totals)
    positive = counts & (cells.value > 0)
    gap, target = (totals - cells.value)[positive], cells.value[positive]
    chi_square, expansion = np.sum(gap**2 / target), (summed / np.where(compiled.prior > 0, compiled.prior, np.nan))
    return pd.Series({
        "total_abs_error": miss.sum(),
        "weighted_abs_error": cells.weighted_miss(totals),
        "hard_error": miss[cells.hard].sum(),
        "cells_off": np.count_nonzero(miss > 0.5),
        "delta": np.mean(np.abs(gap) / target) if len(target) else np.nan,
        "chi_square": chi_square,
        "p_value": chdtrc(max(len(target) - 1, 1), chi_square),
        "srmse": srmse(totals[counts], cells.value[counts]),
        "g2": g2(totals[counts], cells.value[counts]),
        "divergence": divergence,
        "effective_sample_size": effective_sample_size(summed),
        "min_expansion": np.fmin.reduce(expansion),
        "max_expansion": np.fmax.reduce(expansion),
    })  # fmt: skip

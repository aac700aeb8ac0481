"""Any result, whoever made it, as weights and totals of one problem."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd

from popopt.column_names import SEED_ID, WEIGHT
from popopt.compile.arrays import Compiled
from popopt.compile.compiler import compiled_of
from popopt.compile.given import read_rows
from popopt.errors import InputError
from popopt.model.residents import Residents, weights_in
from popopt.output.outcome import Outcome
from popopt.synthesis.fit import Fit
from popopt.synthesis.population import Population
from popopt.synthesis.presentation import outcome_of
from popopt.synthesis.problem import Problem

AnyResult: TypeAlias = Fit | Residents | pd.DataFrame


def weights_of(problem: Problem, result: AnyResult) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Zones, records and their (records, zones) weights, a seed area at a time."""
    compiled = compiled_of(problem)
    if not isinstance(result, Fit | Population):
        table = result if isinstance(result, pd.DataFrame) else _with_weights(result)
        zone, record, weight = read_rows(compiled, table)
        for rows in pd.Series(zone).groupby(compiled.area_of_zone[zone]).indices.values():
            (zones, column), (records, row) = (np.unique(key[rows], return_inverse=True) for key in (zone, record))
            matrix = np.bincount(row * len(zones) + column, weight[rows], len(records) * len(zones))
            yield zones, records, matrix.reshape(len(records), -1)
        return
    outcome = outcome_of(result)
    if not outcome.compiled.has_sample_and_zones_of(compiled):
        raise InputError("the result is of another sample or other zones than the problem.")
    yield from ((block.zones, block.members, weights) for block, weights in outcome.by_member())


def _with_weights(residents: Residents) -> pd.DataFrame:
    table = residents.households.assign(**{WEIGHT: weights_in(residents, "households")})
    return table.drop(columns=residents.id) if SEED_ID in table and residents.id != SEED_ID else table


def cell_totals(compiled: Compiled, zones: np.ndarray, records: np.ndarray, x: np.ndarray) -> np.ndarray:
    by_zone = x.T @ compiled.incidence[records].astype(float)
    compiled.add_ratios(by_zone, zones, records, x)
    return np.bincount(compiled.slots[zones].ravel(), by_zone.ravel(), len(compiled.cells))


def score_totals(problem: Problem, result: AnyResult) -> np.ndarray:
    """The result's total in each of the problem's cells."""
    compiled = compiled_of(problem)
    if (
        isinstance(result, Fit)
        and not compiled.varying_ratios
        and outcome_of(result).compiled.has_sample_and_zones_of(compiled)
    ):
        return _totals_by_type(compiled, outcome_of(result))
    return sum((cell_totals(compiled, *part) for part in weights_of(problem, result)), np.zeros(len(compiled.cells)))


def _totals_by_type(compiled: Compiled, outcome: Outcome) -> np.ndarray:
    """A type of the fit adds the mean of its members to each of the problem's controls."""
    totals = np.zeros(len(compiled.cells))
    for block, matrix in outcome.matrices():
        first = np.flatnonzero(np.diff(block.member_type, prepend=-1))
        mean = np.add.reduceat(compiled.incidence[block.members] * block.member_share[:, None], first)
        np.add.at(totals, compiled.slots[block.zones], matrix.T @ mean)
    return totals

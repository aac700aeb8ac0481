"""Sample enumeration: demand is the weighted sum of each record's probabilities (Daly, 1998, equation 2)."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.compile.arrays import Compiled
from popopt.errors import InputError
from popopt.forecast.residents import Residents, owners_of, people_of
from popopt.model.expression import Expression, Scope
from popopt.model.sample import persons_of
from popopt.synthesis.fit import Fit
from popopt.synthesis.population import Population
from popopt.synthesis.presentation import outcome_of

_ROWS = 500_000


def utilities_of(utilities: Mapping[Any, str | float], scope: Scope) -> np.ndarray:
    """(rows, alternatives). Minus infinity makes an alternative unavailable."""
    values = np.column_stack([Expression(str(text)).values(scope) for text in utilities.values()])
    if not np.isfinite(values.max(axis=1, initial=-np.inf)).all():
        raise InputError(
            f"the utilities of {labels.some(utilities)} are empty or infinite for some rows. Use .fillna(0)."
        )
    return values


def softmax(utilities: np.ndarray) -> np.ndarray:
    odds = np.exp(utilities - utilities.max(axis=1, keepdims=True, initial=-np.inf))
    return odds / odds.sum(axis=1, keepdims=True)


def logit(utilities: Mapping[Any, str | float]) -> Callable[[pd.DataFrame], pd.DataFrame]:
    """A multinomial logit model for `demand`, from an expression for each alternative's utility."""
    return lambda table: pd.DataFrame(softmax(utilities_of(utilities, Scope.of(table))), columns=list(utilities))


def demand(
    result: Fit | Population | Residents,
    model: Callable[[pd.DataFrame], Any],
    *,
    of: str = "households",
    level: str | None = None,
) -> pd.DataFrame:
    """The expected number who choose each alternative, by zone.

    ``model`` takes a table of households, or of persons with their household's columns, and returns a probability for
    each row and alternative. The table has the zone levels too, so a model can look up travel times. It is called on
    parts of the population. ``level`` is the column to sum by: by default the smallest level, which `Residents` must
    name.
    """
    if of not in ("households", "persons"):
        raise InputError(f"`of` must be households or persons, not {of!r}.")
    if not isinstance(result, Residents):
        level = level or outcome_of(result).compiled.levels[-1].name
    sums = []
    for table, weight in _parts(result, of):
        chances = pd.DataFrame(model(table)).reset_index(drop=True)
        values = chances.to_numpy(float)
        if len(values) != len(table) or not ((values > -1e-9) & (values < 1 + 1e-9)).all():
            raise InputError("the model must return, for each row, probabilities between 0 and 1.")
        zone = pd.Series("all", chances.index) if level is None else labels.column(table, level)
        sums.append(chances.mul(weight, axis=0).groupby(zone).sum())
    return pd.concat(sums).groupby(level=0).sum() if sums else pd.DataFrame()


def _parts(result: Fit | Population | Residents, of: str) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
    if isinstance(result, Residents):
        table = (
            result.households
            if of == "households"
            else _beside(people_of(result), result.households.take(owners_of(result)))
        )
        yield table.reset_index(drop=True), np.ones(len(table))
        return
    outcome = outcome_of(result)
    for block, weights in outcome.by_member():
        member, zone = np.nonzero(weights)
        for start in range(0, len(zone), _ROWS):
            rows = slice(start, start + _ROWS)
            table, copy = model_table(outcome.compiled, block.zones[zone[rows]], block.members[member[rows]], of)
            yield table, weights[member[rows], zone[rows]][copy]


def model_table(compiled: Compiled, zones: np.ndarray, records: np.ndarray, of: str) -> tuple[pd.DataFrame, np.ndarray]:
    """What a model sees of these records in these zones, and which of them each of its rows belongs to."""
    sample = compiled.sample
    households = _beside(compiled.zones.take(zones), sample.records.take(records))
    if of == "households":
        return households, np.arange(len(records))
    if sample.persons is None:
        raise InputError("it counts persons, but the sample has none. Add the persons table.")
    copy, person = persons_of(sample, records)
    persons = _beside(compiled.zones.take(zones[copy]), sample.persons.take(person))
    return _beside(persons, households.take(copy)), copy


def _beside(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """Both tables' columns, with the first's where they clash."""
    parts = first, second[[name for name in second if name not in first]]
    return pd.concat([part.reset_index(drop=True) for part in parts], axis=1)

"""Sample enumeration: demand is the weighted sum of each record's probabilities or rates (Daly, 1998, equation 2)."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.compile.arrays import Compiled
from popopt.errors import InputError
from popopt.model.expression import Expression, Scope
from popopt.model.residents import Residents, beside, rows_of, weights_in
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


def rates(expressions: Mapping[Any, str | float]) -> Callable[[pd.DataFrame], pd.DataFrame]:
    """A model for `demand` that gives each row an amount of each thing, such as its trips."""
    return lambda table: pd.DataFrame(
        {name: Expression(str(text)).values(Scope.of(table)) for name, text in expressions.items()}
    )


def demand(
    result: Fit | Residents,
    model: Callable[[pd.DataFrame], Any],
    *,
    of: str = "households",
    level: str | None = None,
) -> pd.DataFrame:
    """The sum, by zone, of each row's weight times what a model gives it.

    ``model`` takes a table of households, or of persons with their household's columns. For each row it returns the
    probability of each alternative, or rates such as trips and kilometres. The table has the zone levels too, so a
    model can look up travel times. It is called on parts of the population. ``level`` is the column to sum by: by
    default the smallest level of a fit or a `Population`, and for other `Residents` the whole region.
    """
    if of not in ("households", "persons"):
        raise InputError(f"`of` must be households or persons, not {of!r}.")
    if isinstance(result, Fit | Population):
        level = level or outcome_of(result).compiled.levels[-1].name
    sums = []
    for table, weight in _parts(result, of):
        amounts = modelled(model, table)
        zone = pd.Series("all", amounts.index) if level is None else labels.column(table, level)
        sums.append(amounts.mul(weight, axis=0).groupby(zone, dropna=False, observed=True).sum())
    return pd.concat(sums).groupby(level=0, dropna=False, observed=True).sum() if sums else pd.DataFrame()


def modelled(model: Callable[[pd.DataFrame], Any], table: pd.DataFrame) -> pd.DataFrame:
    amounts = pd.DataFrame(model(table))
    if not amounts.index.equals(table.index) and amounts.index.sort_values().equals(table.index):
        amounts = amounts.sort_index()
    amounts = amounts.reset_index(drop=True)
    if len(amounts) != len(table):
        raise InputError(f"the model returned {len(amounts):,} rows for {len(table):,}. It must return one for each.")
    for name in amounts:
        if not np.isfinite(labels.numbers(amounts[name], f"the model's {name!r}")).all():
            raise InputError(f"the model's {name!r} is empty or infinite for some rows. Use .fillna(0).")
    return amounts


def _parts(result: Fit | Residents, of: str) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
    if not isinstance(result, Fit | Population):
        residents = Residents.of(result)
        yield rows_of(residents, of), weights_in(residents, of)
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
    households = beside(compiled.zones.take(zones), sample.records.take(records))
    if of == "households":
        return households, np.arange(len(records))
    if sample.persons is None:
        raise InputError("it counts persons, but the sample has none. Add the persons table.")
    copy, person = persons_of(sample, records)
    persons = beside(compiled.zones.take(zones[copy]), sample.persons.take(person))
    return beside(persons, households.take(copy)), copy

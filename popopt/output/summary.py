"""An outcome in words and figures."""

from __future__ import annotations

from typing import Any

import numpy as np

from popopt import labels
from popopt.compile.tables import tables_of
from popopt.output.lending import is_any_lent, lending_sentence
from popopt.output.outcome import Outcome
from popopt.output.scaling import scaling_lines


def effective_sample_size(weights: np.ndarray) -> float:
    """Kish's ``(sum of w)**2 / sum of w**2``."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def figures(outcome: Outcome) -> dict[str, Any]:
    """What run.json says of it."""
    solution = outcome.solution
    return {
        "status": solution.status,
        "converged": outcome.converged,
        "solver": solution.solver,
        "iterations": solution.iterations,
        "objective": solution.objective,
        "details": dict(solution.details),
        "households": outcome.household_weights.sum().item(),
        "cells": int(outcome.compiled.cells.specified.sum()),
        "cells_missed": int(np.count_nonzero(outcome.miss)),
        "total_abs_error": float(outcome.miss.sum()),
        "weighted_abs_error": outcome.weighted_miss,
        "weighted_abs_error_before_rounding": outcome.fitted_miss,
        "lower_bound": outcome.lower_bound,
        "share_error": outcome.share_error,
        "inside_margins": outcome.inside_margins,
        "lending": outcome.lending.to_dict("records") if is_any_lent(outcome.compiled) else [],
    }


def summary_lines(outcome: Outcome) -> list[str]:
    return [_what_was_made(outcome), *lending_lines(outcome), *margin_lines(outcome), *_how_well(outcome)]


def margin_lines(outcome: Outcome) -> list[str]:
    if outcome.inside_margins is None:
        return []
    cells, share = np.count_nonzero(outcome.margins_of_error), np.floor(1000 * outcome.inside_margins) / 10
    return [f"{share:g}% of the {cells:,} estimates with a standard error are met within their 90% margins of error."]


def lending_lines(outcome: Outcome) -> list[str]:
    return [lending_sentence(outcome.lending, _unit(outcome))] if is_any_lent(outcome.compiled) else []


def _how_well(outcome: Outcome) -> list[str]:
    compiled = outcome.compiled
    cells, missed = compiled.cells.specified.sum(), np.count_nonzero(outcome.miss)
    scaling = scaling_lines(outcome.scaled_tables)
    if not missed:
        return [f"All {cells:,} target cells are met.", *scaling]
    weighted = f"The weighted miss is {labels.amount(outcome.weighted_miss)}"
    if outcome.rounded is not None:
        weighted += f" ({labels.amount(round(outcome.fitted_miss, 2))} before rounding)"
    if outcome.lower_bound is not None:
        weighted += f"; no method can get below {labels.amount(outcome.lower_bound)} (the lower bound)"
    lines = [f"{missed:,} of {cells:,} target cells gave way, by {labels.amount(outcome.miss.sum())} in all."]
    worst = [_result_in(outcome, cell) for cell in outcome.worst(5, after_scaling=True)]
    heading = " The largest misses:"
    if not worst:
        worst, heading = [_result_in(outcome, cell) for cell in outcome.worst(5)], " Furthest from your own targets:"
    if scaling:
        return [*lines, f"{weighted}.", *scaling, *smoothing(outcome), after_scaling(outcome) + heading, *worst]
    return [*lines, *smoothing(outcome), f"{weighted}.{heading}", *worst]


def after_scaling(outcome: Outcome) -> str:
    miss = outcome.reconciled_miss.sum()
    how = f"missed by {labels.amount(round(miss, 2))} in all" if miss else "all met"
    return f"The reconciled targets are {how}, and the share error is {outcome.share_error:.2f}%."


def smoothing(outcome: Outcome) -> list[str]:
    """The tables that a method which reconciles has taken as noisy, if there are any."""
    compiled = outcome.compiled
    if outcome.solution.reconciled is None:
        return []
    weight = compiled.cells.relative * compiled.cell_scales
    loose = [table for table in tables_of(compiled) if weight[table.ids].any()]
    names = labels.some(f"{table.name} ({labels.amount(round(weight[table.ids].max(), 1))})" for table in loose)
    return [f"Smoothed towards the sample, by a relative loss of this weight: {names}."] if loose else []


def _result_in(outcome: Outcome, cell: int) -> str:
    compiled, reconciled = outcome.compiled, outcome.solution.reconciled
    result, target = labels.amount(round(outcome.totals[cell], 2)), labels.amount(compiled.cells.value[cell])
    if not np.isnan(compiled.cells.asked[cell]):
        result, target = labels.told_apart(np.nan_to_num(outcome.results[cell]), compiled.cells.asked[cell])
    limit = {0: "", 1: "at least ", -1: "at most "}[int(compiled.cells.side[cell])]
    line = f"  {compiled.describe(cell)}: {result} for a target of {limit}{target}"
    if reconciled is None or reconciled[cell] == compiled.cells.value[cell]:
        return line
    if np.isnan(reconciled[cell]):
        return f"{line}, left unspecified"
    return f"{line}, scaled to {labels.amount(round(reconciled[cell], 2))}"


def _unit(outcome: Outcome) -> str:
    return "persons" if outcome.compiled.sample.persons_only else "households"


def _what_was_made(outcome: Outcome) -> str:
    compiled, solution = outcome.compiled, outcome.solution
    weights, in_quarters = outcome.household_weights, compiled.sample.is_group_quarters
    what = f"{weights.sum():,.0f} {_unit(outcome)}"
    if in_quarters.any() and not compiled.sample.persons_only:
        homes, others = weights[~in_quarters].sum(), weights[in_quarters].sum()
        what = f"{homes:,.0f} households and {others:,.0f} group-quarters records"
    what += f" in {labels.counted(len(compiled.zones), 'zone')}"
    how = f"by {outcome.method} ({solution.solver}: {solution.status} after {solution.iterations:,} iterations)"
    if outcome.rounded is None:
        return f"Weights for {what} {how}."
    return f"Made {what} {how}, rounded by {outcome.rounded.rounder} with seed {outcome.rounded.seed}."

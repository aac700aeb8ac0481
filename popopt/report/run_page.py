"""The report of one run."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from markupsafe import Markup

from popopt import labels
from popopt.output.options import Outlines
from popopt.output.outcome import Outcome
from popopt.output.scaling import factor_text
from popopt.output.summary import after_scaling, effective_sample_size, lending_lines, margin_lines, smoothing
from popopt.report import charts
from popopt.report.charts import Axis
from popopt.report.explorer import explorer_section
from popopt.report.page import Page, Section, shown, warnings_section
from popopt.report.verdict import SCALE, by_control, graded


def run_page(
    title: str,
    outcome: Outcome,
    warnings: Sequence[str],
    *,
    description: str = "",
    changes: pd.DataFrame | None = None,
    outlines: Outlines | None = None,
) -> Page:
    """``changes`` are those that preparation made to the targets."""
    weights, controls = outcome.household_weights, by_control(outcome)
    grade, verdict = graded(outcome, controls)
    sections = [
        *([explorer_section(outcome, outlines)] if len(outcome.compiled.zones.columns) else []),
        _fit_by_control(controls),
        *_preparation(changes),
        *_scaling(outcome),
        *_lending(outcome),
        _against_target(outcome),
        _worst_zones(outcome),
        _expansion(outcome, weights),
        _rounding(outcome),
        _convergence(outcome),
        warnings_section(warnings),
    ]
    reasons = list(_reasons(outcome, controls, warnings))
    if changes is not None and len(changes):
        reasons.append(f"Before solving, {len(changes):,} target cells were changed, as listed below.")
    return Page(title, verdict, grade, reasons, _headline(outcome), sections, description)


def _headline(outcome: Outcome) -> dict[str, float]:
    compiled, weights, sample = outcome.compiled, outcome.household_weights, outcome.compiled.sample
    headline = {}
    if not sample.persons_only:
        headline["Households"] = round(weights[~sample.is_group_quarters].sum())
    if sample.persons is not None:
        headline["Persons"] = round(weights @ sample.sizes)
    if sample.is_group_quarters.any():
        headline["In group quarters"] = round((weights * np.maximum(sample.sizes, 1))[sample.is_group_quarters].sum())
    headline |= {"Zones": len(compiled.zones), "Sample records": len(sample)}
    is_count = (
        compiled.cells.specified
        & np.array([own.is_total and not own.is_sum for own in compiled.controls])[compiled.cells.control]
    )
    if counted := compiled.cells.value[is_count].sum():
        headline["Miss of all counts, %"] = round(100 * outcome.miss[is_count].sum() / counted, 2)
    return headline | {
        "Share error, %": round(outcome.share_error, 2),
        "Effective sample size": round(effective_sample_size(weights)),
    }


def _fit_by_control(controls: pd.DataFrame) -> Section:
    text = f"The miss is the sum over a control's zones of the distance from result to target. {SCALE}"
    if controls["Tolerance"].any():
        text += " A result inside an interval is no miss. Tolerances are means over the cells."
    else:
        controls = controls.drop(columns="Tolerance")
    return Section("Fit by control and level", text, table=controls)


def _preparation(changes: pd.DataFrame | None) -> Iterator[Section]:
    if changes is None or changes.empty:
        return
    moved = (changes["new_target"] - changes["target"]).abs()
    parts = pd.DataFrame(
        {"Cells changed": 1, "Before": changes["target"], "After": changes["new_target"], "Moved": moved}
    )
    by_control = [changes["control"].rename("Control"), changes["level"].rename("Level")]
    table = parts.groupby(by_control, sort=False).sum()
    table["Moved, %"] = 100 * table["Moved"] / table["Before"].abs().where(table["Before"] != 0)
    table["Largest change"] = moved.groupby(by_control, sort=False).max()
    text = "The sums are over the cells that were changed. changes.csv has each of them."
    yield Section("What preparation changed", text, table=table.round(2).reset_index())


def _reasons(outcome: Outcome, controls: pd.DataFrame, warnings: Sequence[str]) -> Iterator[str]:
    cells = outcome.compiled.cells
    yield from margin_lines(outcome)
    if missed := np.count_nonzero(outcome.miss):
        yield (
            f"{cells.specified.sum() - missed:,} of {cells.specified.sum():,} target cells are met exactly. The other "
            f"{missed:,} gave way, by {labels.amount(round(outcome.miss.sum(), 2))} in all."
        )
    if cells.hard.any():
        broken = np.count_nonzero(outcome.miss[cells.hard])
        yield (
            f"{broken:,} hard cells are missed by whole households."
            if broken
            else f"All {cells.hard.sum():,} hard cells hold."
        )
    if not outcome.converged:
        yield f"The method stopped short of its goal, with the status {outcome.solution.status.replace('_', ' ')}."
    if len(scaled := outcome.scaled_tables):
        yield f"The sums of tables disagree, so these were scaled: {labels.some(scaled['table'])}."
        yield after_scaling(outcome)
    yield from smoothing(outcome)
    yield from lending_lines(outcome)
    if not outcome.miss.any():
        return
    worst = controls[controls["Miss"] > 0].nlargest(4, "Miss")
    yield "What gave way most: " + ", ".join(f"{row.Control} ({shown(row.Miss)})" for row in worst.itertuples()) + "."
    bound, final = outcome.lower_bound or 0, outcome.weighted_miss
    if (least := bound >= (1 - 1e-6) * final > 0) or bound > 0.005:
        claim = "miss less" if least else f"bring the weighted miss below {labels.amount(bound)}"
        yield (
            f"No method could {claim}: the targets conflict with each other, with the sample or with the bounds. "
            "Where there was a choice, the less important target gave way."
        )
    is_estimated = outcome.margins_of_error.any()  # such targets are not meant to be met exactly
    if outcome.scaled_tables.empty and not is_estimated and outcome.fitted_miss - bound > max(0.01 * final, 0.01):
        left = labels.amount(outcome.fitted_miss)
        yield f"The method {outcome.method} leaves a weighted miss of {left} before rounding."
    if final - outcome.fitted_miss > 0.01:
        yield f"Rounding to whole households added {labels.amount(final - outcome.fitted_miss)} to the weighted miss."
    if found := sum(warning.startswith(("conflict", "no usable")) for warning in warnings):
        yield f"Where the targets cannot be met is said in {found} of the warnings at the end of this page."


def _scaling(outcome: Outcome) -> Iterator[Section]:
    tables = outcome.scaled_tables
    if tables.empty:
        return
    text = (
        "Each table was multiplied by one factor in each area, which keeps its shares. Where it has only zeros for an "
        "area with households, it was left unspecified. Misses on this page are from the published targets."
    )
    tables = tables.round({"published": 1, "reconciled": 1})
    for name in ("least_factor", "greatest_factor"):
        tables[name] = ["" if np.isnan(value) else factor_text(value) for value in tables[name]]
    yield Section("Scaled tables", text, table=tables.rename(columns=lambda name: name.replace("_", " ").capitalize()))


def _lending(outcome: Outcome) -> Iterator[Section]:
    if not lending_lines(outcome):
        return
    text = (
        "A lent record was sampled in another seed area. The pool share is how much of an area's prior is that of "
        "the region, which includes the area's own records. Meeting the targets then moves the part that is lent."
    )
    own = outcome.lending
    table = pd.DataFrame({
        "Seed area": own["seed_area"], "Own records": own["own_records"], "Lent records": own["lent_records"],
        "Pool share": own["pool"], "Lent in the prior, %": (100 * own["lent_prior"]).round(1),
        "Lent in the result, %": (100 * own["lent"]).round(1),
    })  # fmt: skip
    yield Section("Records lent between seed areas", text, table=table)


def parity_chart(outcome: Outcome) -> Markup:
    cells = outcome.compiled.cells
    drawn = cells.specified & (cells.extent == 0) & ((cells.side == 0) | (outcome.miss > 0))
    groups = {"met": drawn & (outcome.miss == 0), "gave way": drawn & (outcome.miss > 0)}
    series = {name: (cells.value[rows], outcome.totals[rows]) for name, rows in groups.items()}
    return charts.parity(series, Axis("Target", "count"), Axis("Result", "count"))


def _against_target(outcome: Outcome) -> Section:
    drawn = {"Every target cell": parity_chart(outcome)}
    if len(worst := outcome.worst(12)):
        names = [outcome.compiled.describe(cell) for cell in worst]
        drawn["The largest misses"] = charts.bars(names, outcome.miss[worst], "The largest misses")
    return Section("Target against result", charts=drawn)


def _worst_zones(outcome: Outcome) -> Section:
    compiled, cells, ids = outcome.compiled, outcome.compiled.cells, np.flatnonzero(outcome.miss)
    if not len(ids):
        return Section("Worst zones", "No zone misses a target.")
    level = np.array([control.level for control in compiled.controls])[cells.control[ids]]
    groups = pd.Series(outcome.miss[ids], ids).groupby([level, cells.area[ids]])
    areas = pd.DataFrame({"miss": groups.sum(), "cells": groups.size(), "worst": groups.idxmax()}).nlargest(12, "miss")
    table = pd.DataFrame({
        "Zone": [compiled.levels[index].place(area) for index, area in areas.index],
        "Miss": areas["miss"].round(2).to_numpy(), "Cells missed": areas["cells"].to_numpy(),
        "Its worst control": [compiled.controls[k].name for k in cells.control[areas["worst"]]],
        "Target": cells.stated[areas["worst"]], "Result": outcome.results[areas["worst"]].round(2),
    })  # fmt: skip
    return Section("Worst zones", table=table)


def _expansion(outcome: Outcome, weights: np.ndarray) -> Section:
    prior = outcome.compiled.prior
    if not prior.any():
        return Section("Expansion factors", "No sample record is used.")
    factor = weights[prior > 0] / prior[prior > 0]
    text = (
        f"A record's expansion factor is its final weight over its prior weight. "
        f"They run from {factor.min():.2f} to {factor.max():.2f}, "
        f"with a median of {np.median(factor):.2f}. "
        f"{np.count_nonzero(weights):,} of {len(weights):,} records are used. The effective sample "
        f"size is {effective_sample_size(weights):,.0f}, "
        f"against {effective_sample_size(prior):,.0f} for the prior weights."
    )
    return Section(
        "Expansion factors",
        text,
        {"Sample records by expansion factor": charts.histogram(factor, Axis("Expansion factor"), Axis("Records"))},
    )


def _rounding(outcome: Outcome) -> Section:
    if outcome.rounded is None:
        return Section("What rounding cost", "The weights were not rounded.")
    stages = {"Lower bound for any method": (np.nan, outcome.lower_bound)} if outcome.lower_bound is not None else {}
    for name, stage in (("Fractional weights", replace(outcome, rounded=None)), ("Whole households", outcome)):
        stages[name] = stage.miss.sum(), stage.weighted_miss
    table = pd.DataFrame(
        [(name, *values) for name, values in stages.items()], columns=["Stage", "Total miss", "Weighted miss"]
    ).round(2)
    text = (
        f"Rounded by {outcome.rounded.rounder} with seed {outcome.rounded.seed}. "
        f"The weighted miss counts each soft target by its importance over the median importance."
    )
    return Section("What rounding cost", text, table=table)


def _convergence(outcome: Outcome) -> Section:
    solution, history = outcome.solution, outcome.solution.history
    text = (
        f"The method {outcome.method} was solved by {solution.solver}: "
        f"{solution.status.replace('_', ' ')} after {solution.iterations:,} iterations."
    )
    text += "".join(f" Its {name} is {shown(value)}." for name, value in solution.details.items())
    if len(history.get("error", ())) < 2:
        return Section("Convergence", text)
    chart = charts.lines({"error": (history["iteration"], history["error"])}, Axis("Iteration"), Axis("Error", "log"))
    return Section("Convergence", text, {"The solver's largest error": chart})

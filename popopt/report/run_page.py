"""The report of one run."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from markupsafe import Markup

from popopt import labels
from popopt.compile.arrays import REGION
from popopt.output.outcome import Outcome
from popopt.output.scaling import factor_text
from popopt.output.summary import after_scaling, effective_sample_size, figures, lending_lines, smoothing
from popopt.report import charts
from popopt.report.charts import Axis
from popopt.report.page import Page, Section, shown, warnings_section


def run_page(title: str, outcome: Outcome, warnings: Sequence[str]) -> Page:
    compiled, record = outcome.compiled, figures(outcome)
    weights, controls = outcome.household_weights, by_control(outcome)
    missed, cells = record["cells_missed"], record["cells"]
    verdict = (
        f"{cells - missed:,} of {cells:,} target cells are met. The other {missed:,} gave way, "
        f"by {labels.amount(record['total_abs_error'])} in all."
    )
    headline = {
        "Persons" if compiled.sample.persons_only else "Households": round(record["households"]),
        "Zones": len(compiled.zones),
        "Sample records": len(compiled.sample),
        "Weighted miss": round(record["weighted_abs_error"], 2),
        "Share error, %": round(record["share_error"], 2),
        "Effective sample size": round(effective_sample_size(weights)),
    }
    sections = [
        Section(
            "Fit by control and level",
            "The miss is the sum over a control's zones of the distance from result to target.",
            table=controls,
        ),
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
    return Page(
        title,
        verdict if missed else f"All {cells:,} target cells are met.",
        outcome.converged and not missed,
        reasons,
        headline,
        sections,
    )


def _reasons(outcome: Outcome, controls: pd.DataFrame, warnings: Sequence[str]) -> Iterator[str]:
    cells = outcome.compiled.cells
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
    if outcome.scaled_tables.empty and outcome.fitted_miss - bound > max(0.01 * final, 0.01):
        left = labels.amount(outcome.fitted_miss)
        yield f"The method {outcome.method} leaves a weighted miss of {left} before rounding."
    if final - outcome.fitted_miss > 0.01:
        yield f"Rounding to whole households added {labels.amount(final - outcome.fitted_miss)} to the weighted miss."
    if found := sum(warning.startswith(("conflict", "no usable")) for warning in warnings):
        yield f"{found} of the warnings at the end of this page show where the targets cannot be met."


def by_control(outcome: Outcome) -> pd.DataFrame:
    compiled, miss = outcome.compiled, outcome.miss
    cells, specified = compiled.cells, compiled.cells.specified

    def summed(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells.control, np.where(specified, values, 0))

    def overall(values: np.ndarray) -> np.ndarray:
        """The sum over the areas, or for a ratio the mean."""
        is_known = ~np.isnan(outcome.results)
        is_ratio = summed(~np.isnan(cells.asked)) > 0
        return summed(np.where(is_known, values, 0)) / np.where(is_ratio, np.maximum(summed(is_known), 1), 1)

    largest = np.zeros(len(compiled.controls))
    np.maximum.at(largest, cells.control, miss)
    table = pd.DataFrame({
        "Control": [control.name for control in compiled.controls],
        "Level": [compiled.levels[control.level].name or REGION for control in compiled.controls],
        "Kind": np.where(summed(cells.hard) > 0, "hard", "soft"),
        "Target": overall(cells.stated), "Result": overall(outcome.results).round(2), "Cells": summed(specified),
        "Cells missed": summed(miss > 0), "Miss": summed(miss).round(2), "Largest miss": largest.round(2),
    })  # fmt: skip
    return table.take(np.argsort([control.order for control in compiled.controls]))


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

"""The report of one run."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from popopt import labels
from popopt.compile.arrays import REGION
from popopt.evaluate.metrics import effective_sample_size
from popopt.evaluate.outcome import Outcome
from popopt.report import charts
from popopt.report.charts import Axis
from popopt.report.page import Page, Section, shown, warnings_section


def run_page(title: str, outcome: Outcome, warnings: Sequence[str]) -> Page:
    fit, record, compiled = outcome.fit, outcome.record(), outcome.fit._compiled
    weights, controls = outcome.household_weights, _by_control(outcome)
    missed, cells = record["cells_missed"], record["cells"]
    verdict = (
        f"{cells - missed:,} of {cells:,} target cells are met. The other {missed:,} gave way, "
        f"by {labels.amount(record['total_abs_error'])} in all."
    )
    figures = {
        "Persons" if compiled.sample.persons_only else "Households": round(record["households"]),
        "Zones": len(compiled.zones),
        "Sample records": len(compiled.sample),
        "Weighted miss": round(record["weighted_abs_error"], 2),
        "Effective sample size": round(effective_sample_size(weights)),
    }
    sections = [
        Section(
            "Fit by control and level",
            "The miss is the sum over a control's zones of the distance from result to target.",
            table=controls,
        ),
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
        fit.converged and not missed,
        reasons,
        figures,
        sections,
    )


def _reasons(outcome: Outcome, controls: pd.DataFrame, warnings: Sequence[str]) -> Iterator[str]:
    fit, cells = outcome.fit, outcome.fit._compiled.cells
    if cells.hard.any():
        broken = np.count_nonzero(outcome.miss[cells.hard])
        yield (
            f"{broken:,} hard cells are missed by whole households."
            if broken
            else f"All {cells.hard.sum():,} hard cells hold."
        )
    if not fit.converged:
        yield f"The method stopped short of its goal, with the status {fit.status.replace('_', ' ')}."
    if not outcome.miss.any():
        return
    worst = controls[controls["Miss"] > 0].nlargest(4, "Miss")
    yield "What gave way most: " + ", ".join(f"{row.Control} ({shown(row.Miss)})" for row in worst.itertuples()) + "."
    bound, final = fit.lower_bound or 0, cells.weighted_miss(outcome.totals)
    if (least := bound >= (1 - 1e-6) * final > 0) or bound > 0.005:
        claim = "miss less" if least else f"bring the weighted miss below {labels.amount(bound)}"
        yield (
            f"No method could {claim}: the targets conflict with each other, with the sample or with the bounds. "
            "Where there was a choice, the less important target gave way."
        )
    if fit.weighted_miss - bound > max(0.01 * final, 0.01):
        yield f"The method {fit.method} leaves a weighted miss of {labels.amount(fit.weighted_miss)} before rounding."
    if final - fit.weighted_miss > 0.01:
        yield f"Rounding to whole households added {labels.amount(final - fit.weighted_miss)} to the weighted miss."
    if found := sum(warning.startswith(("conflict", "no usable")) for warning in warnings):
        yield f"{found} of the warnings at the end of this page show where the targets cannot be met."


def _by_control(outcome: Outcome) -> pd.DataFrame:
    compiled, miss = outcome.fit._compiled, outcome.miss
    cells, specified = compiled.cells, compiled.cells.specified

    def summed(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells.control, np.where(specified, values, 0))

    largest = np.zeros(len(compiled.controls))
    np.maximum.at(largest, cells.control, miss)
    table = pd.DataFrame({
        "Control": [control.name for control in compiled.controls],
        "Level": [compiled.levels[control.level].name or REGION for control in compiled.controls],
        "Kind": np.where(summed(cells.hard) > 0, "hard", "soft"),
        "Target": summed(cells.value), "Result": summed(outcome.totals).round(2), "Cells": summed(specified),
        "Cells missed": summed(miss > 0), "Miss": summed(miss).round(2), "Largest miss": largest.round(2),
    })  # fmt: skip
    return table.take(np.argsort([control.order for control in compiled.controls]))


def _against_target(outcome: Outcome) -> Section:
    compiled, cells = outcome.fit._compiled, outcome.fit._compiled.cells
    groups = {"met": cells.specified & (outcome.miss == 0), "gave way": outcome.miss > 0}
    series = {name: (cells.value[rows], outcome.totals[rows]) for name, rows in groups.items()}
    figures = {"Every target cell": charts.parity(series, Axis("Target", "count"), Axis("Result", "count"))}
    if len(worst := outcome.worst(12)):
        figures["The largest misses"] = charts.bars(
            [compiled.describe(cell) for cell in worst], outcome.miss[worst], "The largest misses"
        )
    return Section("Target against result", charts=figures)


def _worst_zones(outcome: Outcome) -> Section:
    compiled, cells, ids = outcome.fit._compiled, outcome.fit._compiled.cells, np.flatnonzero(outcome.miss)
    if not len(ids):
        return Section("Worst zones", "No zone misses a target.")
    level = np.array([control.level for control in compiled.controls])[cells.control[ids]]
    groups = pd.Series(outcome.miss[ids], ids).groupby([level, cells.area[ids]])
    areas = pd.DataFrame({"miss": groups.sum(), "cells": groups.size(), "worst": groups.idxmax()}).nlargest(12, "miss")
    table = pd.DataFrame({
        "Zone": [compiled.levels[index].place(area) for index, area in areas.index],
        "Miss": areas["miss"].round(2).to_numpy(), "Cells missed": areas["cells"].to_numpy(),
        "Its worst control": [compiled.controls[k].name for k in cells.control[areas["worst"]]],
        "Target": cells.value[areas["worst"]], "Result": outcome.totals[areas["worst"]].round(2),
    })  # fmt: skip
    return Section("Worst zones", table=table)


def _expansion(outcome: Outcome, weights: np.ndarray) -> Section:
    prior = outcome.fit._compiled.prior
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
    fit, cells = outcome.fit, outcome.fit._compiled.cells
    if outcome.population is None:
        return Section("What rounding cost", "The weights were not rounded.")
    stages = {"Lower bound for any method": (np.nan, fit.lower_bound)} if fit.lower_bound is not None else {}
    for name, totals in (("Fractional weights", fit._solution.totals), ("Whole households", outcome.totals)):
        stages[name] = cells.miss(totals).sum(), cells.weighted_miss(totals)
    table = pd.DataFrame(
        [(name, *values) for name, values in stages.items()], columns=["Stage", "Total miss", "Weighted miss"]
    ).round(2)
    text = (
        f"Rounded by {outcome.population.rounding} with seed {outcome.population.seed}. "
        f"The weighted miss counts each soft target by its importance over the median importance."
    )
    return Section("What rounding cost", text, table=table)


def _convergence(outcome: Outcome) -> Section:
    fit, history = outcome.fit, outcome.fit.history
    text = (
        f"The method {fit.method} was solved by {fit.solver}: "
        f"{fit.status.replace('_', ' ')} after {fit.iterations:,} iterations."
    )
    text += "".join(f" Its {name} is {shown(value)}." for name, value in fit.details.items())
    series = {"error": (history["iteration"], history["error"])}
    return Section(
        "Convergence",
        text,
        {"The solver's largest error": charts.lines(series, Axis("Iteration"), Axis("Error", "log"))}
        if len(history) > 1
        else {},
    )

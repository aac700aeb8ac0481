"""The reports of compare, tradeoff and validate."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from popopt import labels
from popopt.report import charts
from popopt.report.charts import Axis
from popopt.report.page import FAIR, UNGRADED, Page, Section, shown, warnings_section

_FIT = {
    "total_abs_error": "Total miss", "weighted_abs_error": "Weighted miss", "delta": "Delta",
    "chi_square": "Chi-square",
    "p_value": "p", "srmse": "SRMSE", "g2": "G2", "divergence": "Divergence",
    "effective_sample_size": "Effective sample",
    "min_expansion": "Least expansion", "max_expansion": "Greatest expansion",
}  # fmt: skip
_MEANINGS = (
    "Total miss: the distances from result to target, summed over all target cells. Less is better, and 0 is exact.",
    "Weighted miss: the same, with each soft target counted by its importance over the median importance.",
    "Delta: the mean miss as a fraction of its target. It is sensitive to small targets.",
    "Chi-square, and p: the squared misses over their targets, summed. With p near 1, chance would miss more.",
    "SRMSE: the typical (root mean square) miss, as a fraction of the mean target.",
    "G2: the likelihood-ratio statistic of the results against the targets. It is 0 with no miss, and else above.",
    "Divergence: how far the weights have moved from the sample's. Less is better, for the same miss.",
    "Effective sample: how many equally weighted records would say as much. More is better, for the same miss.",
    "Expansion: a record's final weight over its prior weight. Near 1 is better.",
)
_COST = {
    "fit_seconds": "Fit (s)",
    "round_seconds": "Rounding (s)",
    "fit_memory_mb": "Fit (MB)",
    "round_memory_mb": "Rounding (MB)",
}


def run_names(table: pd.DataFrame) -> pd.Series:
    """Each row's method, with whichever of its settings tell it from the method's other rows."""
    names = table["method"].copy()
    for column, form in (("options", " {}"), ("rounding", ", {}"), ("seed", ", seed {}")):
        if column in table:
            varies = table.groupby("method")[column].transform("nunique") > 1
            names += table[column].astype(object).map(form.format).where(varies, "")
    return names


def _reason(name: str, reason: str) -> str:
    return reason if reason.startswith(f"{name} ") else f"{name}: {reason}"


def comparison_page(title: str, table: pd.DataFrame, warnings: Sequence[str]) -> Page:
    wanted = [*_FIT, *(f"fit_{name}" for name in _FIT), *_COST, "solver", "iterations"]
    table = table.reindex(columns=list(dict.fromkeys([*table, *wanted]))).assign(Run=run_names(table))
    done = table[table["status"] != "failed"]
    reasons = list(dict.fromkeys(_reason(row.Run, row.reason) for row in table.itertuples() if row.reason))
    verdict = "No method gave a result."
    if len(done):
        misses, fullest = done["weighted_abs_error"].round(2), done.loc[done["effective_sample_size"].idxmax()]
        closest = done["Run"][misses == misses.min()]
        each = "each " if len(closest) > 1 else ""
        verdict = (
            f"Closest to the targets: {labels.some(closest)}, {each}with a weighted miss of {shown(misses.min())}."
        )
        reasons.insert(
            0,
            f"Most even use of the sample: {fullest['Run']}, "
            f"with an effective size of {fullest['effective_sample_size']:,.0f}.",
        )

    def part(columns: dict[str, str], prefix: str = "") -> pd.DataFrame:
        return table[["Run", *(prefix + name for name in columns)]].set_axis(["Run", *columns.values()], axis=1)

    first = done.head(30)
    figures = {
        _FIT[name]: charts.bars(list(first["Run"]), first[name], _FIT[name])
        for name in ("weighted_abs_error", "effective_sample_size")
    }
    sections = [
        Section("Final result", "The measures are explained below.", figures, part(_FIT)),
        Section("Before rounding", table=part(_FIT, "fit_")),
        Section("What the measures mean", items=_MEANINGS),
        Section(
            "Status and cost",
            "Memory is the peak of the whole process during the step.",
            table=part({"status": "Status", "solver": "Solver", "iterations": "Iterations"} | _COST),
        ),
        warnings_section(warnings),
    ]
    counts = {
        "Runs": len(table),
        "Failed": len(table) - len(done),
        "Stopped short": int(done["reason"].astype(bool).sum()),
    }
    return Page(title, verdict, UNGRADED if len(done) == len(table) else FAIR, reasons, counts, sections)


def tradeoff_page(
    title: str, curve: pd.DataFrame, prices: pd.DataFrame, priced_at: float, best: float | None, warnings: Sequence[str]
) -> Page:
    swept = curve[curve["softness"] > 0]
    notes = [f"{value:g}" if value else "as declared" for value in curve["softness"]]
    series = {"curve": (curve["divergence"], curve["weighted_abs_error"])}
    figures = {
        "Miss against departure, by softness": charts.lines(
            series, Axis("Divergence from the sample"), Axis("Weighted miss"), notes
        )
    }
    reasons = ["The softness is each swept target's standard error, as a share of its value."]
    if best is not None:
        figures["Error on targets that were held out"] = charts.lines(
            {"error": (swept["softness"], swept["holdout_error"])}, Axis("Softness", "log"), Axis("Hold-out error")
        )
        winner = f"A softness of {best:g}" if best else "The problem as declared"
        reasons.insert(0, f"{winner} predicts held-out targets best.")
    columns = {"softness": "Softness"} | {
        key: _FIT[key]
        for key in ("total_abs_error", "weighted_abs_error", "divergence", "effective_sample_size", "max_expansion")
    }
    columns |= {"iterations": "Iterations"} | ({"holdout_error": "Hold-out error"} if best is not None else {})
    top = prices.head(12)
    sections = [
        Section(
            "The trade-off", charts=figures, table=curve[list(columns)].rename(columns=columns).assign(Softness=notes)
        ),
        Section(
            "Which targets distort the sample most",
            f"Shadow prices at a softness of {priced_at:g}. A price of p scales each record that "
            f"counts towards the target by exp(p). "
            f"The net price leaves out what cancels between controls that must add up to each other.",
            {"Net shadow price": charts.bars(list(top["control"]), top["net_price"], "Net shadow price")},
            prices.astype({"in_zone": str}).set_axis(
                ["Control", "Level", "Net price", "Mean absolute price", "Largest price", "In zone"], axis=1
            ),
        ),
        warnings_section(warnings),
    ]
    return Page(
        title, f"The target that distorts the sample most is {prices['control'][0]}.", UNGRADED, reasons, {}, sections
    )


def deviations(runs: pd.DataFrame) -> list[str]:
    """What a back-cast adds to a validation."""
    if "deviation" not in runs:
        return []
    means = runs.groupby("method", sort=False)["deviation"].mean().dropna()
    listed = ", ".join(f"{mean:.2f}% with {method}" for method, mean in means.items())
    return [f"In this back-cast, areas miss their true population by {listed}."]


def validation_page(
    title: str,
    summary: pd.DataFrame,
    wins: pd.DataFrame,
    scores: pd.DataFrame,
    runs: pd.DataFrame,
    warnings: Sequence[str],
) -> Page:
    final = summary[summary["stage"] == summary["stage"].iloc[-1]]
    best = final.loc[final["srmse"].idxmin()]
    notes = runs[runs["reason"] != ""].drop_duplicates("method")
    figures = {
        f"Mean SRMSE, {stage}": charts.bars(list(own["method"]), own["srmse"], "Mean SRMSE")
        for stage, own in summary.groupby("stage")
    }
    sections = [
        Section(
            "Distance from the true population",
            "Means over all three-way tables, with their standard deviation over seeds. Less is better.",
            figures,
            summary.set_axis(["Method", "Stage", "SRMSE", "SRMSE s.d.", "G2", "G2 s.d."], axis=1),
        ),
        Section(
            "Wins",
            "The number of tables, over all seeds, in which each method is the best.",
            table=wins.set_axis(["Method", "Stage", "By SRMSE", "By G2", "Tables"], axis=1),
        ),
        warnings_section(warnings),
    ]
    counts = {
        "Tables": scores["table"].nunique(),
        "Seeds": runs["seed"].nunique(),
        "Methods": runs["method"].nunique(),
    }
    reasons = [*deviations(runs), *(_reason(row.method, row.reason) for row in notes.itertuples())]
    return Page(
        title,
        f"Closest to the true population: {best['method']}, with a mean SRMSE of {best['srmse']:.3f}.",
        UNGRADED,
        reasons,
        counts,
        sections,
    )

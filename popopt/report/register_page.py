"""The report of a register project."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from popopt.report import charts
from popopt.report.page import FAIR, GOOD, Page, Section, warnings_section


def verdict(fit: pd.DataFrame) -> str:
    met = np.count_nonzero((fit["result"] - fit["target"]).abs() < 1)
    return f"{met:,} of {len(fit):,} target cells are met to within one person."


def register_page(
    title: str, fit: pd.DataFrame, notes: Sequence[str], headline: Mapping[str, int], warnings: Sequence[str]
) -> Page:
    grade = GOOD if ((fit["result"] - fit["target"]).abs() < 1).all() else FAIR
    return Page(title, verdict(fit), grade, notes, headline, [*_fit_sections(fit), warnings_section(warnings)])


def _fit_sections(fit: pd.DataFrame) -> list[Section]:
    gaps = (
        pd.DataFrame({"Miss of the fitted table": fit["fitted"], "Miss of the persons": fit["result"]})
        .sub(fit["target"], axis=0)
        .abs()
    )
    keys = [fit["control"].str.partition("[")[0].rename("Target"), fit["level"].rename("Level")]
    table = gaps.assign(Cells=1, Persons=fit["target"]).groupby(keys, sort=False).sum().round(2).reset_index()
    worst = fit.loc[gaps.iloc[:, 1].nlargest(12).index].rename(columns=str.capitalize).round(2)
    chart = charts.parity(
        {"cells": (fit["target"], fit["result"])}, charts.Axis("Target", "count"), charts.Axis("Result", "count")
    )
    return [
        Section(
            "Fit by target",
            "Harmonised targets are fractional, so whole persons miss most of them by a fraction.",
            {"Every target cell": chart},
            table,
        ),
        Section("The largest misses", table=worst),
    ]

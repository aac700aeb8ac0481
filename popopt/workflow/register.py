"""Run all the stages of a register project."""

from __future__ import annotations

from dataclasses import fields
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from popopt import labels, register
from popopt.errors import InputError
from popopt.io.register_project import RegisterProject
from popopt.io.writers import write_frame
from popopt.population.layout import WEIGHT
from popopt.register.frames import PERSONS, dimensions
from popopt.report import charts
from popopt.report.page import Page, Section, warnings_section
from popopt.workflow.request import Request, project_name

if TYPE_CHECKING:
    from popopt.workflow.run import Job

_FLAGS = ("project", "out", "rounding", "seed", "format", "workers")


def run_register(project: RegisterProject, job: Job) -> list[str]:
    request, spec, plain = job.request, project.spec, Request(job.request.project, job.request.out)
    unused = [
        f.name for f in fields(request) if f.name not in _FLAGS and getattr(request, f.name) != getattr(plain, f.name)
    ]
    if unused or request.rounding not in (None, "none", "balanced"):
        raise InputError(
            f"a register project takes --seed, --format and --rounding none or balanced, "
            f"and not this {labels.some(unused) or 'rounding'}."
        )
    seed = spec.seed if request.seed is None else request.seed
    whole = spec.enumeration == "whole" if request.rounding is None else request.rounding == "balanced"
    job.warn(project.warnings)
    with job.stage("solve"):
        master = register.fit_master(project.start, project.targets, project.zones)
        if spec.zone_totals is not None:
            master = master.with_zone_totals(project.zone_totals, spec.zone_totals.variant)
    with job.stage("round"):
        persons = register.enumerate_persons(master, whole=whole, seed=seed)
    notes = [
        f"Harmonising changed {len(master.changes):,} target cells (changes.csv).",
        f"The starting table lacked {len(master.aligned):,} positive target cells (aligned.csv).",
    ]
    large, small = {"master_table": master.table}, {"changes": master.changes, "aligned": master.aligned}
    if project.tables is not None and spec.households is not None:
        with job.stage("households"):
            # Only whole persons can be matched, so fractional ones are sampled.
            matching = spec.households.method == "matching" and whole
            job.warn(
                ["the persons are fractional, so households are sampled and not matched."]
                * (not whole and spec.households.method == "matching")
            )
            formed = (register.match_households if matching else register.sample_households)(
                persons, project.tables, list(master.zones), seed=seed
            )
            formed = formed if matching else register.rescale(formed, master.targets)
        persons, large["households"], small["unmatched"] = formed.persons, formed.households, formed.unmatched
        notes.append(
            f"{len(large['households']):,} households were formed by "
            f"{'matching' if matching else 'sampling and rescaling'}."
        )
        notes += [
            f"{count:,} persons: {reason} (unmatched.csv)."
            for reason, count in formed.unmatched["reason"].value_counts().items()
        ]
    with job.stage("write"):
        counted = persons[dimensions(master.table)].assign(**{PERSONS: persons.get(WEIGHT, 1.0)})
        small["fit"] = fit = master._compared(fitted=master.table, result=counted).round(6)
        for tables, suffix in ((large | {"persons": persons}, request.format), (small, "csv")):
            for name, table in tables.items():
                write_frame(job.folder.file(f"{name}.{suffix}"), table)
    miss, total = (fit["result"] - fit["target"]).abs(), counted[PERSONS].sum()
    verdict = f"{np.count_nonzero(miss < 1):,} of {len(fit):,} target cells are met to within one person."
    figures = {"Persons": round(total), "Zones": len(master.zones), "Cells of the master table": len(master.table)}
    page = Page(
        f"Register population: {project_name(request.project)}",
        verdict,
        bool((miss < 1).all()),
        notes,
        figures,
        [*_sections(fit), warnings_section(job.warnings)],
    )
    page.write(job.folder.file("report.html"))
    job.folder.record |= {
        "settings": spec.model_dump() | {"seed": seed, "enumeration": "whole" if whole else "fractional"},
        "status": master.status, "persons": total, "total_abs_error": miss.sum(),
    }  # fmt: skip
    return [f"Made {total:,.0f} persons in {len(master.zones):,} zones ({master.status}). {verdict}", *notes]


def _sections(fit: pd.DataFrame) -> list[Section]:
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

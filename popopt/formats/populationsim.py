"""Read a PopulationSim project folder as it is."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import Findings, InputError
from popopt.files.columns import MISSING
from popopt.formats.contents import Contents
from popopt.formats.inputs import Files
from popopt.model.bounds import Bounds
from popopt.model.expression import Expression
from popopt.model.geography import Geography
from popopt.model.losses import require_positive
from popopt.model.sample import Sample
from popopt.model.target import Target
from popopt.output.options import Output
from popopt.synthesis.problem import Problem
from popopt.synthesis.settings import NO_ROUNDING, Settings

_REQUIRED = {
    "geographies": list, "seed_geography": str, "input_table_list": list, "household_weight_col": str,
    "household_id_col": str, "total_hh_control": str,
}  # fmt: skip
_LIMITS = (
    "min_expansion_factor", "max_expansion_factor",
    "absolute_lower_bound", "absolute_upper_bound", "absolute_lower_bounds", "absolute_upper_bounds",
)  # fmt: skip
_HONOURED = (
    *_REQUIRED, *_LIMITS, "control_file_name", "data_dir", "NO_INTEGERIZATION_EVER", "USE_HARD_CONSTRAINTS",
    "output_synthetic_population",
)  # fmt: skip
_READING = ("encoding", "delimiter", "decimal", "sheet", "skip_rows", "missing")
_TABLE_KEYS = ("tablename", "filename", "index_col", "rename_columns", "column_map", "drop_columns", *_READING)
_CONTROL_COLUMNS = ("target", "geography", "seed_table", "importance", "control_field", "expression")


def read_populationsim(settings_path: Path, settings: dict[str, Any], files: Files) -> Contents:
    findings = files.findings
    _check_settings(settings, findings)
    root = settings_path.absolute().parent.parent
    tables = _read_tables(settings, root, files)
    files.sample_tables = {name: tables[name] for name in ("households", "persons") if name in tables}
    sample = geography = controls = None
    with findings.collect():
        controls = _read_controls(settings_path.parent / settings.get("control_file_name", "controls.csv"), files)
    if "geo_cross_walk" in tables:
        with findings.collect():
            geography = Geography(tables["geo_cross_walk"], settings["geographies"])
    if "households" in tables:
        with findings.collect():
            sample = Sample(
                tables["households"],
                tables.get("persons"),
                id=settings["household_id_col"],
                weight=settings["household_weight_col"],
                seed_area=settings["seed_geography"],
            )
    targets = [] if controls is None else _targets(controls, settings, tables, geography, findings)
    output = _output(settings, sample, findings)
    if findings.errors or sample is None or geography is None:
        raise files.incomplete(sample, geography, targets, tables.get("geo_cross_walk"), settings["geographies"])
    total = next(target for target in targets if target.hard)
    bounded, bounds = _bounds(settings, sample, geography, total)
    output = replace(output, helper_columns=tuple(name for name in bounded.records if name not in sample.records))
    rounding = NO_ROUNDING if settings.get("NO_INTEGERIZATION_EVER") else None
    problem = Problem(bounded, geography, targets, bounds=bounds)
    return Contents(problem, Settings(method="reconciled", rounding=rounding, output=output))


def _check_settings(settings: dict[str, Any], findings: Findings) -> None:
    for key, kind in _REQUIRED.items():
        if not isinstance(settings.get(key), kind):
            close = labels.nearest(key, set(settings) - set(_HONOURED), 0.8)
            remedy = f"Is {close!r} meant for it?" if close else f"Add it, as {'a list' if kind is list else 'a name'}."
            findings.error(f"settings.yaml needs `{key}`. {remedy}")
    for key in _LIMITS:
        if settings.get(key) is not None:
            with findings.collect("settings.yaml"):
                require_positive(key, settings[key], or_zero=True)
    findings.raise_errors()
    specs = settings["input_table_list"]
    if not all(isinstance(spec, dict) and isinstance(spec.get("tablename"), str) for spec in specs):
        raise InputError("settings.yaml: each entry of `input_table_list` needs a `tablename` and a `filename`.")
    if settings["seed_geography"] not in settings["geographies"]:
        seed = settings["seed_geography"]
        raise InputError(
            f"settings.yaml: no geography is called {seed!r}. {labels.suggest(seed, settings['geographies'])}"
        )
    idle = [key for key in settings if key not in _HONOURED]
    idle += dict.fromkeys(f"input_table_list.{key}" for spec in specs for key in spec if key not in _TABLE_KEYS)
    if idle:
        hints = [f"{key} (did you mean {c}?)" if (c := labels.nearest(key, _HONOURED, 0.88)) else key for key in idle]
        findings.warn(f"settings.yaml: these settings have no effect: {', '.join(map(str, hints))}.")


def _read_tables(settings: dict[str, Any], root: Path, files: Files) -> dict[str, pd.DataFrame]:
    folders = [root / str(settings.get("data_dir") or "data"), root / "data"]
    tables = {}
    for spec in settings["input_table_list"]:
        name = spec["tablename"]
        with files.findings.collect():
            paths = [folder / str(spec.get("filename") or f"{name}.csv") for folder in folders]
            # pandas, and so PopulationSim, reads "None" as a missing value.
            options = {"missing": (*MISSING, "None")} | {key: spec[key] for key in _READING if key in spec}
            table = files.table(next(filter(Path.exists, paths), paths[-1]), counts="control" in name, **options)
            dropped = [labels.find_column(table, column) for column in spec.get("drop_columns") or ()]
            renames = (spec.get("column_map") or {}) | (spec.get("rename_columns") or {})
            table = table.drop(columns=[column for column in dropped if column is not None])
            table = table.rename(columns={labels.find_column(table, old): new for old, new in renames.items()})
            if not table.columns.is_unique:
                twice = labels.some(table.columns[table.columns.duplicated()])
                raise InputError(f"{table.attrs['source']}: renaming gives two columns called {twice}. Drop one.")
            tables[name] = table
    for name in {"households", "geo_cross_walk"} - {spec["tablename"] for spec in settings["input_table_list"]}:
        files.findings.error(f"settings.yaml: `input_table_list` has no table {name!r}. Add it.")
    return tables


def _read_controls(path: Path, files: Files) -> pd.DataFrame:
    table = files.table(path)
    controls = pd.DataFrame({name: labels.column(table, name) for name in _CONTROL_COLUMNS})
    for name in controls.columns[controls.isna().any()]:
        rows = labels.some(np.flatnonzero(controls[name].isna()) + 1)
        raise InputError(f"{path.name}: column {name!r} is empty in data rows {rows}. Fill it in.")
    return controls.astype(str).assign(importance=labels.numbers(controls["importance"], f"{path.name}: importance"))


def _targets(
    controls: pd.DataFrame,
    settings: dict[str, Any],
    tables: dict[str, pd.DataFrame],
    geography: Geography | None,
    findings: Findings,
) -> list[Target]:
    total, levels, targets = settings["total_hh_control"], settings["geographies"], []
    if total not in set(controls["target"]):
        findings.error(
            f"settings.yaml: total_hh_control {total!r} is no control. {labels.suggest(total, controls['target'])}"
        )
    declared = [spec["tablename"] for spec in settings["input_table_list"]]
    for row in controls.itertuples():
        with findings.collect(f"control {row.target!r}"):
            expression, level = Expression(row.expression), labels.find_column(levels, row.geography)
            if level is None:
                raise InputError(f"there is no geography {row.geography!r}. {labels.suggest(row.geography, levels)}")
            of = labels.fold(row.seed_table)
            if of not in ("households", "persons"):
                raise InputError(f"seed_table is {row.seed_table!r}. {labels.suggest(of, ('households', 'persons'))}")
            name = labels.find_column(declared, f"{level}_control_data")
            if name is None:
                raise InputError(f"`input_table_list` has no table '{level}_control_data'. Add it.")
            require_positive("the importance", row.importance, or_zero=True)
            if name in tables:
                values = _values(tables[name], row.control_field, level, level == levels[-1], geography, findings)
                counted = {"where" if expression.is_condition else "sum": row.expression}
                hard = row.target == total
                targets.append(
                    Target(
                        values, level, of=of, by=(), name=row.target, hard=hard, importance=row.importance, **counted
                    )
                )
    return targets


def _values(
    table: pd.DataFrame, field: str, level: str, is_smallest: bool, geography: Geography | None, findings: Findings
) -> pd.Series:
    source, zones = table.attrs["source"], labels.column(table, level)
    values = pd.Series(labels.numbers(labels.column(table, field), f"{source}, column {field!r},"), pd.Index(zones))
    bad = ~np.isfinite(values) | zones.isna().to_numpy()
    if bad.any():
        raise InputError(
            f"{source}: column {field!r} has no finite value for {level} {labels.some(zones[bad.values])}."
        )
    if not values.index.is_unique and not is_smallest:
        findings.warn(f"{source} has several rows for a {level}. They are added up.")
        values = values.sort_values().groupby(level=0).sum()
    if geography is not None and is_smallest:
        known = pd.Index(geography.zones[level])
        found = labels.match(values.index, known)
        if (found >= 0).all() and len(absent := np.setdiff1d(np.arange(len(known)), found)):
            findings.warn(f"{source} has no row for {level} {labels.some(known[absent])}. Their totals are taken as 0.")
            values = pd.Series(np.append(values, np.zeros(len(absent))), known[np.append(found, absent)])
    values.attrs = {"source": source}
    return values.rename_axis(level)


def _bounds(settings: dict[str, Any], sample: Sample, geography: Geography, total: Target) -> tuple[Sample, Bounds]:
    """PopulationSim's limits. Like `Bounds`, it scales the expansion factors by each seed area's growth."""
    low, high, *absolute = (settings.get(key) or None for key in _LIMITS)
    least, most = absolute[0] or absolute[2], absolute[1] or absolute[3]
    area, areas = labels.sorted_codes(geography.zones[settings["seed_geography"]])
    zone = labels.match(total.values.index, geography.zones[total.level].unique())
    level = pd.factorize(geography.zones[total.level])[0]
    households = np.bincount(zone + 1, total.values, level.max() + 2)[1:][level] / np.bincount(level)[level]
    own = labels.match(sample.records[sample.seed_area], areas)
    sampled = np.bincount(own + 1, sample.prior, len(areas) + 1)[1:]
    growth = (np.bincount(area, households) / np.maximum(sampled, 1e-300))[own]
    usable = (growth > 0) & (sample.prior > 0)
    limits: dict[str, Any] = {"min_ratio": low, "max_ratio": high}
    with np.errstate(divide="ignore", invalid="ignore"):
        if settings.get("USE_HARD_CONSTRAINTS"):
            limits = {
                "min_ratio": low and low * np.maximum(1, 1 / growth),
                "max_ratio": high and high * np.minimum(1, 1 / growth),
            }
        # Its upper bound is never below one household.
        if high and (limits["max_ratio"] * growth * sample.prior < 1)[usable].any():
            limits["max_ratio"] = np.maximum(limits["max_ratio"], 1 / (growth * sample.prior))
    for key, limit in limits.items():
        if isinstance(limit, np.ndarray):
            limits[key] = labels.free_name(key, sample.records.columns)
            sample = sample.assign(**{limits[key]: np.where(usable, limit, np.nan)})
    return sample, Bounds(**limits, min_weight=least, max_weight=most)


def _output(settings: dict[str, Any], sample: Sample | None, findings: Findings) -> Output:
    declared = settings.get("output_synthetic_population") or {}
    parts: list = (
        [declared.get(key) or {} for key in ("households", "persons")] if isinstance(declared, dict) else [None]
    )
    if not all(isinstance(part, dict) and isinstance(part.get("columns") or [], list) for part in parts):
        raise InputError("settings.yaml: in `output_synthetic_population`, each table needs a list of `columns`.")
    columns: list[tuple[str, ...] | None] = []
    for part, table in zip(parts, (None, None) if sample is None else (sample.records, sample.persons), strict=True):
        wanted = part.get("columns")
        if wanted is not None and table is not None:
            for name in [name for name in wanted if labels.find_column(table, name) is None]:
                findings.warn(
                    f"{labels.source(table, '')} has no output column {name!r}. {labels.suggest(name, table)}"
                )
            wanted = [name for name in wanted if labels.find_column(table, name) is not None]
        columns.append(None if wanted is None else tuple(map(str, wanted)))
    return Output(
        household_columns=columns[0],
        person_columns=columns[1],
        populationsim_id=str(declared.get("household_id", "household_id")),
        populationsim_households=str(parts[0].get("filename", "synthetic_households.csv")),
        populationsim_persons=str(parts[1].get("filename", "synthetic_persons.csv")),
    )

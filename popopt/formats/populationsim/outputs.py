"""What a PopulationSim project asks to have written."""

from __future__ import annotations

from typing import Any

from popopt import labels
from popopt.errors import Findings, InputError, no_effect
from popopt.files.yaml_file import valued
from popopt.formats.populationsim.configuration import Configuration
from popopt.formats.populationsim.tables import declared_tables
from popopt.model.geography import Geography
from popopt.model.sample import Sample
from popopt.output.options import AsPopulationSim, Output
from popopt.output.populationsim_tables import EXPANDED, table_names


def output_of(
    configuration: Configuration, sample: Sample | None, geography: Geography | None, findings: Findings
) -> Output:
    declared = configuration.settings.get("output_synthetic_population") or {}
    parts: list = (
        [declared.get(key) or {} for key in ("households", "persons")] if isinstance(declared, dict) else [None]
    )
    if not all(isinstance(part, dict) and isinstance(part.get("columns") or [], list) for part in parts):
        raise InputError(
            f"{configuration.name}: in `output_synthetic_population`, each table needs a list of `columns`."
        )
    tables = (None, None) if sample is None else (sample.records, sample.persons)
    columns = [_known(part.get("columns"), table, findings) for part, table in zip(parts, tables, strict=True)]
    # PopulationSim's own defaults hold only inside the section, without which it writes no population.
    prefix, key = ("", "HH_ID") if declared else ("synthetic_", "household_id")
    return Output(
        household_columns=columns[0],
        person_columns=columns[1],
        populationsim_id=str(declared.get("household_id", key)),
        populationsim_households=str(parts[0].get("filename", f"{prefix}households.csv")),
        populationsim_persons=str(parts[1].get("filename", f"{prefix}persons.csv")),
        populationsim=None if geography is None else _other_tables(configuration, geography, findings),
    )


def _known(wanted: list[Any] | None, table: Any, findings: Findings) -> tuple[str, ...] | None:
    if wanted is None:
        return None
    absent = [name for name in wanted if table is not None and labels.find_column(table, name) is None]
    for name in absent:
        findings.warn(f"{labels.source(table, '')} has no output column {name!r}. {labels.suggest(name, table)}")
    return tuple(str(name) for name in wanted if name not in absent)


def _other_tables(configuration: Configuration, geography: Geography, findings: Findings) -> AsPopulationSim:
    settings = configuration.settings
    is_whole = not settings.get("NO_INTEGERIZATION_EVER")
    usual = {"action": "include", "tables": [EXPANDED if is_whole else f"{settings['seed_geography']}_weights"]}
    declared = settings.get("output_tables") or usual
    if not isinstance(declared, dict) or declared.get("action") not in ("include", "skip"):
        raise InputError(f"{configuration.name}: `output_tables` needs the `action` include or skip.")
    if valued(declared.get("h5_store")):
        findings.warn(no_effect(["output_tables.h5_store"], "the tables are written as CSV"))
    listed = [str(own.get("tablename") if isinstance(own, dict) else own) for own in declared.get("tables") or ()]
    known = table_names(geography.zones, settings["seed_geography"], is_whole)
    if declared["action"] == "skip" or declared.get("tables") is None:
        inputs = [*declared_tables(configuration), "control_spec"]  # which it writes too, and popopt says it cannot
        listed = [name for name in (*known, *inputs) if name not in listed]
    # It passes over the tables of steps that it does not run.
    if not configuration.runs("summarize"):
        listed = [name for name in listed if not name.startswith("summary_")]
    is_grouped = bool(settings.get("GROUP_BY_INCIDENCE_SIGNATURE"))
    never_made = [] if is_whole and is_grouped else ["household_groups"]
    listed = [name for name in listed if name not in (*never_made, *([] if is_whole else [EXPANDED]))]
    return AsPopulationSim(tuple(listed), str(declared.get("prefix", "final_") or ""), is_grouped)

"""A repop run adds households to some zones of an earlier run, or replaces those zones' households."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from popopt import labels
from popopt.column_names import SEED_ID
from popopt.errors import InputError
from popopt.files.spellings import key_column
from popopt.formats.inputs import Files, Places
from popopt.formats.populationsim.configuration import Configuration, check_settings, read_configuration
from popopt.model.geography import Geography
from popopt.model.sample import Sample
from popopt.output.options import Existing


def is_repop(configuration: Configuration) -> bool:
    return any(step.startswith("repop_") for step in configuration.steps)


def base_of(configuration: Configuration, places: Places, files: Files) -> Configuration:
    """The project that it builds on: the one that is named, or else the one in `configs` beside it."""
    given = places.base or configuration.root
    candidates = [given, given / "configs/settings.yaml", given / "settings.yaml"]
    path = next(filter(Path.is_file, candidates), None)
    base = None if path is None else read_configuration(path, Places(), files)
    if base is None or is_repop(base):
        raise InputError(
            f"{configuration.name} is a repop run, which takes its sample and its zones from a base run. Name that "
            "run's project with --base, and its output folder with --base-output unless that is the project's `output`."
        )
    check_settings(base, files.findings)
    return base


def existing_households(
    configuration: Configuration, folder: Path, sample: Sample, geography: Geography, zones: pd.Index, files: Files
) -> Existing:
    """Those of the base run, whose output is in ``folder``, that stay when these zones are repopulated."""
    is_replacing = configuration.argument("expand_households", "replace") is not None
    if is_replacing == (configuration.argument("expand_households", "append") is not None):
        raise InputError(f"{configuration.name}: the step `expand_households.repop` needs either ;append or ;replace.")
    found = [*sorted(folder.glob("*expanded_household_ids.*")), *sorted(folder.glob("households.*"))]
    if not found:
        raise InputError(
            f"{folder} has neither final_expanded_household_ids.csv nor popopt's households.csv, so this repop run has "
            "no population to change. Run the base first, or name its output folder with --base-output."
        )
    table, level = files.table(found[0]), geography.levels[-1]
    keys = {level: geography.zones[level], SEED_ID if SEED_ID in table else sample.id: sample.ids}
    zone, record = (_rows_of(table, name, known) for name, known in keys.items())
    stays = ~np.isin(zone, labels.match(zones, geography.zones[level])) if is_replacing else np.ones(len(zone), bool)
    files.findings.warn(
        f"this is a repop run: {stays.sum():,} of the {len(stays):,} households of {found[0]} are written with the new "
        "ones. The summary, the fit and the report are about the new ones alone."
    )
    return Existing(geography.zones, zone[stays], record[stays])


def _rows_of(table: pd.DataFrame, name: str | None, known: pd.Index | pd.Series) -> np.ndarray:
    column = key_column(table, name)
    rows = labels.match(column, known)
    if (rows < 0).any():
        raise InputError(
            f"{table.attrs['source']}: {name} {labels.some(column[rows < 0].unique())} is not of the base project. "
            "Give --base and --base-output of one run."
        )
    return rows

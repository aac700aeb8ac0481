"""Write a population under the names that PopulationSim uses, for the models that read them."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from popopt import labels
from popopt.column_names import HOUSEHOLD_ID, SEED_ID
from popopt.files.writers import write_rows
from popopt.output import layout
from popopt.output.options import Output
from popopt.output.outcome import Outcome
from popopt.runner import Runner


def write_as_populationsim(outcome: Outcome, output: Output, place: Callable[[str], Path], runner: Runner) -> None:
    compiled = outcome.compiled
    sample, zones = compiled.sample, layout.zone_columns(compiled)
    names = {"households": output.populationsim_households, "persons": output.populationsim_persons}
    for of in layout.tables_of(compiled):
        taken = [output.populationsim_id, SEED_ID, *zones]
        kept = layout.attributes(compiled, of, output.columns(of, sample), taken)
        sources = [zones, kept, pd.DataFrame({SEED_ID: sample.ids})]
        parts = (
            (pd.DataFrame({output.populationsim_id: rows.own[HOUSEHOLD_ID]}), (rows.zone, rows.source, rows.record))
            for rows in outcome.rows(of, runner.progress)
        )
        write_rows(place(_in_format(names[of], output.format)), sources, parts, runner.stream)
    ids = pd.DataFrame({labels.free_name(sample.id or "hh_id", zones): sample.ids})
    picks = ((pd.DataFrame(index=range(len(zone))), (zone, record)) for zone, record in outcome.households())
    write_rows(place(f"final_expanded_household_ids.{output.format}"), [zones, ids], picks)


def _in_format(name: str, suffix: str) -> str:
    if suffix == "csv":
        return name
    stem = name.rpartition(".")[0] or name
    return f"{stem}.{suffix}"

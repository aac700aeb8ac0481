"""Write a population under the names that PopulationSim uses, for the models that read them."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from popopt import labels
from popopt.io.project import Output
from popopt.io.writers import write_rows
from popopt.population import layout
from popopt.population.population import Population


def write_as_populationsim(file: Callable[[str], Path], population: Population, output: Output, suffix: str) -> None:
    compiled = population.fit._compiled
    sample, zones = compiled.sample, layout.zone_columns(compiled)
    tables = {
        "households": (output.populationsim_households, output.household_columns),
        "persons": (output.populationsim_persons, output.person_columns),
    }
    for of, (name, columns) in tables.items():
        if of == "persons" and sample.persons is None:
            continue
        kept = layout.attributes(compiled, of, columns, taken=[output.populationsim_id, layout.SEED_ID, *zones])
        sources = [zones, kept, pd.DataFrame({layout.SEED_ID: sample.ids})]
        parts = (
            (
                pd.DataFrame({output.populationsim_id: rows.own[layout.HOUSEHOLD_ID]}),
                (rows.zone, rows.source, rows.record),
            )
            for rows in population._rows(of)
        )
        write_rows(file(name if suffix == "csv" else f"{name.rpartition('.')[0] or name}.{suffix}"), sources, parts)
    ids = pd.DataFrame({labels.free_name(sample.id or "hh_id", zones): sample.ids})
    picks = (
        (pd.DataFrame(index=range(len(rows.zone))), (rows.zone, rows.record)) for rows in population._rows("households")
    )
    write_rows(file(f"final_expanded_household_ids.{suffix}"), [zones, ids], picks)

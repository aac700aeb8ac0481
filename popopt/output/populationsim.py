"""PopulationSim's households, persons and expanded ids."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from popopt import labels
from popopt.column_names import HOUSEHOLD_ID, SEED_ID
from popopt.compile.arrays import Compiled
from popopt.files.spellings import renamed
from popopt.files.writers import Part, write_rows
from popopt.output import layout
from popopt.output.listing import Listing
from popopt.output.options import Output, Place
from popopt.output.populationsim_tables import EXPANDED, id_column, seed_level
from popopt.runner import Runner

_COPIES = "integer_weight"  # of the household in its zone. PopulationSim drops it only where it groups households.


def write_population(listing: Listing, output: Output, place: Place, runner: Runner) -> None:
    compiled, exact = listing.compiled, output.populationsim
    names = {"households": output.populationsim_households, "persons": output.populationsim_persons}
    for of in layout.tables_of(compiled):
        path = place(_in_format(names[of], output.format))
        if exact is None:
            _write_with_seed_ids(listing, of, output, path, runner)
        else:
            _write_exactly(listing, of, output, path, runner)
    if exact is None or EXPANDED in exact.tables:
        zones = listing.zones if exact is None else _from_the_seed_down(listing)
        ids = pd.DataFrame({labels.free_name(id_column(compiled), zones): compiled.sample.ids})
        sources, order = [zones, ids], [*zones, *ids]
        has_copies = exact is not None and not exact.grouped
        parts: Iterator[Part] = (
            (pd.DataFrame({_COPIES: _copies(zone, record)} if has_copies else {}, range(len(zone))), (zone, record))
            for zone, record in listing.in_order().households()
        )
        path = place(f"{'final_' if exact is None else exact.prefix}{EXPANDED}.{output.format}")
        write_rows(path, sources, parts, order=[*order, _COPIES] if has_copies else None)


def _write_with_seed_ids(listing: Listing, of: str, output: Output, path: Path, runner: Runner) -> None:
    """For a project that is not PopulationSim's: its names, and popopt's columns."""
    compiled = listing.compiled
    taken = [output.populationsim_id, SEED_ID, *listing.zones]
    kept = layout.attributes(compiled, of, output.columns(of, compiled.sample), taken)
    sources = [listing.zones, kept, pd.DataFrame({SEED_ID: compiled.sample.ids})]
    parts = (
        (pd.DataFrame({output.populationsim_id: rows.own[HOUSEHOLD_ID]}), (rows.zone, rows.source, rows.record))
        for rows in listing.rows(of, runner.progress)
    )
    write_rows(path, sources, parts, runner.stream)


def _write_exactly(listing: Listing, of: str, output: Output, path: Path, runner: Runner) -> None:
    compiled, key, own_id = listing.compiled, id_column(listing.compiled), output.populationsim_id
    zones, attributes = _from_the_seed_down(listing), _attributes(compiled, of, output)
    # Its join tells a level from an attribute of the same name as pandas does.
    twice = [name for name in attributes if name in zones]
    zones = zones.rename(columns={name: f"{name}_x" for name in twice})
    attributes = renamed(attributes, {name: f"{name}_y" for name in twice} | {own_id: f"sample_{own_id}"})
    assert output.populationsim is not None
    copies = [] if output.populationsim.grouped else [_COPIES]
    first = [*zones, *([key] if key in attributes else []), *copies]
    rest = [name for name in attributes if name != key]
    order = [own_id, *first, *rest] if of == "households" else [*first, own_id, *rest]

    def parts() -> Iterator[Part]:
        for rows in listing.in_order().rows(of, runner.progress):
            own = {own_id: rows.own[HOUSEHOLD_ID]}
            if copies:
                _, heads, home = np.unique(own[own_id], return_index=True, return_inverse=True)
                own[_COPIES] = _copies(rows.zone[heads], rows.record[heads])[home]
            yield pd.DataFrame(own), (rows.zone, rows.source, rows.source)

    sources = [zones, attributes[[name for name in attributes if name == key]], attributes[rest]]
    write_rows(path, sources, parts(), runner.stream, order)


def _attributes(compiled: Compiled, of: str, output: Output) -> pd.DataFrame:
    names = layout.attribute_names(compiled, of, output.columns(of, compiled.sample))
    return layout.sample_table(compiled, of)[names]


def _from_the_seed_down(listing: Listing) -> pd.DataFrame:
    return listing.zones.iloc[:, list(listing.compiled.zones).index(seed_level(listing.compiled)) :]


def _copies(zone: np.ndarray, record: np.ndarray) -> np.ndarray:
    _, kind, counts = np.unique(zone * (record.max(initial=0) + 1) + record, return_inverse=True, return_counts=True)
    return counts[kind]


def _in_format(name: str, suffix: str) -> str:
    if suffix == "csv":
        return name
    stem = name.rpartition(".")[0] or name
    return f"{stem}.{suffix}"

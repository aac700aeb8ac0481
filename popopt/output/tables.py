"""Write the tables of an outcome: the weights or the population, and the fit."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from popopt.column_names import SEED_ID
from popopt.files.writers import write_frame, write_frames, write_rows
from popopt.output import layout, populationsim
from popopt.output.listing import Listing
from popopt.output.options import Output, Place
from popopt.output.outcome import Outcome
from popopt.output.populationsim_tables import frames_of
from popopt.runner import Runner


def below(place: Place, folder: str) -> Place:
    return lambda name: place(f"{folder}/{name}")


def file_names(output: Output, whole: bool) -> list[str]:
    """The main files, to look for in a folder before any work is done."""
    tables = ["weights"]
    if whole:
        tables = [] if output.populationsim_names else ["households", "persons"]
    return [*(f"{name}.{output.format}" for name in tables), "fit.csv", "report.html"]


def write_tables(outcome: Outcome, output: Output, place: Place, runner: Runner) -> None:
    compiled, listing = outcome.compiled, Listing(outcome, output.existing)
    if outcome.rounded is None:
        write_frames(place(f"weights.{output.format}"), outcome.weight_frames())
    elif output.populationsim_names:
        populationsim.write_population(listing, output, place, runner)
    else:
        for of in layout.tables_of(compiled):
            _write_population(place(f"{of}.{output.format}"), listing, of, output.columns(of, compiled.sample), runner)
    if output.populationsim_names and output.populationsim is not None:
        for name, frames in frames_of(outcome).items():
            if name in output.populationsim.tables:
                write_frames(place(f"{output.populationsim.prefix}{name}.csv"), frames())
    # Adding zero turns minus zero into zero.
    fitted, result = np.round(outcome.fitted, 6) + 0.0, np.round(outcome.results, 6) + 0.0
    write_frame(place("fit.csv"), outcome.cell_frame(fitted=fitted, result=result))


def _write_population(path: Path, listing: Listing, of: str, columns: Sequence[str] | None, runner: Runner) -> None:
    compiled = listing.compiled
    ids = pd.DataFrame({SEED_ID: compiled.sample.ids})
    sources = [listing.zones, ids, layout.attributes(compiled, of, columns)]
    parts = (
        (pd.DataFrame(rows.own), (rows.zone, rows.record, rows.source)) for rows in listing.rows(of, runner.progress)
    )
    write_rows(path, sources, parts, runner.stream)

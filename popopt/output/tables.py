"""Write the tables of an outcome: the weights or the population, and the fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from popopt.column_names import SEED_ID
from popopt.files.writers import write_frame, write_frames, write_rows
from popopt.output import layout
from popopt.output.options import Output
from popopt.output.outcome import Outcome
from popopt.output.populationsim import write_as_populationsim
from popopt.runner import Runner

Place = Callable[[str], Path]  # where to write the file of a name


def below(place: Place, folder: str) -> Place:
    return lambda name: place(f"{folder}/{name}")


def file_names(output: Output, whole: bool) -> list[str]:
    """The main files, to look for in a folder before any work is done."""
    tables = ["weights"]
    if whole:
        tables = [] if output.populationsim_names else ["households", "persons"]
    return [*(f"{name}.{output.format}" for name in tables), "fit.csv", "report.html"]


def write_tables(outcome: Outcome, output: Output, place: Place, runner: Runner) -> None:
    compiled = outcome.compiled
    if outcome.rounded is None:
        write_frames(place(f"weights.{output.format}"), outcome.weight_frames())
    elif output.populationsim_names:
        write_as_populationsim(outcome, output, place, runner)
    else:
        for of in layout.tables_of(compiled):
            _write_population(place(f"{of}.{output.format}"), outcome, of, output.columns(of, compiled.sample), runner)
    # Adding zero turns minus zero into zero.
    fitted, result = np.round(outcome.fitted, 6) + 0.0, np.round(outcome.results, 6) + 0.0
    write_frame(place("fit.csv"), outcome.cell_frame(fitted=fitted, result=result))


def _write_population(path: Path, outcome: Outcome, of: str, columns: Sequence[str] | None, runner: Runner) -> None:
    compiled = outcome.compiled
    ids = pd.DataFrame({SEED_ID: compiled.sample.ids})
    sources = [layout.zone_columns(compiled), ids, layout.attributes(compiled, of, columns)]
    parts = (
        (pd.DataFrame(rows.own), (rows.zone, rows.record, rows.source)) for rows in outcome.rows(of, runner.progress)
    )
    write_rows(path, sources, parts, runner.stream)

"""popopt census"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import popopt
from popopt.cli.console import Out, say, split, warn
from popopt.cli.progress import progress


def census(
    places: Annotated[
        list[str], typer.Argument(metavar="PLACE...", help="A county or state, by name or FIPS code; or puma:4701501.")
    ],
    year: Annotated[int, typer.Option(help="The last year of the five-year American Community Survey.")],
    out: Out,
    tables: Annotated[str, typer.Option(help="Codes, with commas between. Default: the catalogue's usual ones.")] = "",
    level: Annotated[str | None, typer.Option(help="tract or block_group. Default: the finest there is.")] = None,
    source: Annotated[
        Path | None, typer.Option("--from", metavar="FOLDER", help="Take the files from here, and use no network.")
    ] = None,
    catalogue: Annotated[Path | None, typer.Option(metavar="FILE", help="More tables and columns.")] = None,
) -> None:
    """Write a project for places in the United States, from the Census Bureau's files."""
    with progress() as report:
        written = popopt.write_census_project(
            places, year, out, tables=split(tables), level=level, source=source, catalogue=catalogue, progress=report
        )
    warn(written.warnings)
    say(f"Wrote {out}: {written.summary}.")
    say(f"Next: popopt run {out} --out {out / 'output'}")

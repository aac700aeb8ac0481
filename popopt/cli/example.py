"""popopt example"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from popopt import examples


def example(
    name: Annotated[str, typer.Argument(metavar="NAME", help="town, denmark or forecast.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.")],
) -> None:
    """Write out an example project, with generated data."""
    examples.write_example(name, folder)
    print(f"Wrote the example {name} to {folder}. Its data are generated.")
    print(f"Run it with: popopt run {folder} --out {folder / 'output'}")

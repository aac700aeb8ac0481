"""Write out an example project."""

from __future__ import annotations

import importlib
import json
import os
from importlib.resources import files
from pathlib import Path

from popopt import labels
from popopt.errors import InputError
from popopt.files.output_folder import OutputFolder
from popopt.files.writers import write_frame
from popopt.formats.contents import PROJECT_FILE


def write_example(name: str, path: str | os.PathLike[str]) -> None:
    """Write the project ``town``, ``denmark`` or ``forecast`` into a folder."""
    # An example is a project file, and a module of the same name whose `tables()` makes its data.
    shipped = {
        file.name.removesuffix(".yaml"): file for file in files(__package__).iterdir() if file.name.endswith(".yaml")
    }
    if name not in shipped:
        raise InputError(f"there is no example {name!r}. {labels.suggest(name, sorted(shipped))}")
    with OutputFolder(Path(path)) as folder:
        folder.file(PROJECT_FILE).write_bytes(shipped[name].read_bytes())
        for table, frame in importlib.import_module(f"{__package__}.{name}").tables().items():
            if isinstance(frame, dict):
                folder.file(f"data/{table}.geojson").write_text(json.dumps(frame))
            else:
                write_frame(folder.file(f"data/{table}.csv"), frame)

"""popopt check"""

from __future__ import annotations

from typing import Annotated

import typer

from popopt import project as projects
from popopt.cli.console import Base, BaseOutput, Config, Data, ProjectPath, say


def check(
    project: ProjectPath,
    config: Config = None,
    data: Data = None,
    base: Base = None,
    base_output: BaseOutput = None,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Also list other tools' solver switches, which have no effect.")
    ] = False,
) -> None:
    """List every fault and conflict of a project, without solving it."""
    loaded = projects.load_any(project, projects.places_of(config, data, base, base_output))
    warnings = loaded.check()
    for warning in warnings:
        say(f"warning: {warning}")
    for note in getattr(loaded, "notes", ()) if verbose else ():
        say(f"no effect: {note}")
    noun = "warning" if len(warnings) == 1 else "warnings"
    say(f"No errors and {len(warnings) or 'no'} {noun}: {loaded.describe()}.")

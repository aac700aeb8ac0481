"""popopt convert"""

from __future__ import annotations

from popopt.cli.console import Out, ProjectPath, warn


def convert(project: ProjectPath, out: Out) -> None:
    """Write a PopulationSim or PopGen project as a native one that gives the same population."""
    from popopt.io.load import load_project
    from popopt.io.project_writer import write_project

    loaded = load_project(project)
    warn(loaded.warnings)
    described = loaded._describe()
    write_project(loaded, out)
    print(f"Wrote {out}: {described}.")

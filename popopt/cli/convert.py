"""popopt convert"""

from __future__ import annotations

from popopt import project as projects
from popopt.cli.console import Config, Data, Out, ProjectPath, warn


def convert(
    project: ProjectPath,
    out: Out,
    config: Config = None,
    data: Data = None,
) -> None:
    """Write a PopulationSim or PopGen project as a native one that gives the same population.

    It names the method reconciled, which is the default for those projects.
    """
    print(f"Wrote {out}: {projects.convert(project, projects.places_of(config, data), out, warn)}.")

"""popopt check"""

from __future__ import annotations

from popopt import project as projects
from popopt.cli.console import ProjectPath, say


def check(project: ProjectPath) -> None:
    """List every fault and conflict of a project, without solving it."""
    loaded = projects.load_any(project)
    warnings = loaded.check()
    for warning in warnings:
        say(f"warning: {warning}")
    noun = "warning" if len(warnings) == 1 else "warnings"
    say(f"No errors and {len(warnings) or 'no'} {noun}: {loaded.describe()}.")

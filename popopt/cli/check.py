"""popopt check"""

from __future__ import annotations

from popopt.cli.console import ProjectPath, say


def check(project: ProjectPath) -> None:
    """List every fault and conflict of a project, without solving it."""
    from popopt.io.load import load_any

    loaded = load_any(project)
    warnings = loaded.check()
    for warning in warnings:
        say(f"warning: {warning}")
    say(f"No errors and {len(warnings) or 'no'} warning{'s' * (len(warnings) != 1)}: {loaded._describe()}.")

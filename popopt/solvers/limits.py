"""Refuse early what would not fit in memory, or not finish."""

from __future__ import annotations

import os
from pathlib import Path

from popopt.compile.arrays import Compiled
from popopt.errors import UnsupportedError

MOST_VARIABLES = {"conic": 500_000, "integer": 500_000, "active_set": 5_000_000}


def memory() -> float:
    """The bytes that this process may use, or 16 GB where the system does not tell."""
    limits = [16e9]
    if hasattr(os, "sysconf"):
        import resource

        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    group = Path("/sys/fs/cgroup/memory.max")
    if group.is_file() and group.read_text().strip().isdigit():
        limits.append(int(group.read_text()))
    return min(limit for limit in limits if limit > 0)


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > 0.8 * memory():
        raise UnsupportedError(f"{what} needs about {needed / 1e9:,.1f} GB, of {memory() / 1e9:,.1f} GB. {remedy}")


def require_room(compiled: Compiled, path: str) -> None:
    size = f"{compiled.variables:,} variables (household types times zones)"
    if compiled.variables > MOST_VARIABLES.get(path, float("inf")):
        raise UnsupportedError(
            f"this problem is too large for the {'cvxpy' if path == 'conic' else path.replace('_', '-')} path: {size}, "
            f"where the limit is {MOST_VARIABLES[path]:,}. Use a method that the Newton solver takes, such as "
            "entropy, or solve fewer zones at a time."
        )
    if path == "classic":
        require_memory(16 * compiled.variables, f"holding {size}", "Use the method entropy, which holds none.")
    for block in compiled.blocks:
        (types, zones), controls = block.shape, len(compiled.controls)
        require_memory(
            32 * types * zones + (path != "classic") * 32 * zones * controls**2,
            f"the seed area {block.label!r}, with {types:,} household types, "
            f"{zones:,} zones and {controls:,} controls,",
            "Split it into smaller seed areas, or use fewer controls.",
        )

"""Refuse early what would not fit in memory."""

from __future__ import annotations

import os
from pathlib import Path

from popopt.errors import UnsupportedError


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

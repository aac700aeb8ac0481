"""Refuse early what would not fit in memory."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from popopt.errors import UnsupportedError

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_SURELY_THERE = 5e6  # bytes: so little is not worth asking the system about


def memory() -> float:
    """The bytes that this process may use: the machine's, or less in a container, a batch job or under `ulimit`."""
    import psutil

    limits = [psutil.virtual_memory().total, *_limits_of_groups()]
    if sys.platform != "win32":
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def _limits_of_groups() -> Iterator[int]:
    """Of Linux's control groups, in both versions. A limit on any group above the process's holds too."""
    lines = ["0::/"]
    with suppress(OSError):
        lines += _OWN_GROUPS.read_text().splitlines()
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        top, name = (_GROUPS / "memory", "memory.limit_in_bytes") if controllers else (_GROUPS, "memory.max")
        own = PurePosixPath(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # no such file, or the word "max"
                yield int((top / folder / name).read_text())


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > _SURELY_THERE and needed > 0.8 * memory():
        raise UnsupportedError(f"{what} needs about {needed / 1e9:,.1f} GB, of {memory() / 1e9:,.1f} GB. {remedy}")

"""Refuse early what would not fit in memory, or not finish."""

from __future__ import annotations

from popopt.compile.arrays import Compiled
from popopt.errors import UnsupportedError
from popopt.memory import require_memory


def require_few_variables(compiled: Compiled, most: int, path: str) -> None:
    if compiled.variables > most:
        raise UnsupportedError(
            f"this problem is too large for the {path} path: {_size(compiled)}, where the limit is {most:,}. "
            "Use a method that the Newton solver takes, such as entropy, or solve fewer zones at a time."
        )


def require_room_for_all_weights(compiled: Compiled) -> None:
    require_memory(16 * compiled.variables, f"holding {_size(compiled)}", "Use the method entropy, which holds none.")


def require_room_for_blocks(compiled: Compiled, with_hessians: bool) -> None:
    controls = len(compiled.controls)
    for block in compiled.blocks:
        types, zones = block.shape
        needed = 32 * types * zones
        if with_hessians:
            needed += 32 * zones * controls**2
        require_memory(
            needed,
            f"the seed area {block.label!r}, with {types:,} household types, "
            f"{zones:,} zones and {controls:,} controls,",
            "Split it into smaller seed areas, or use fewer controls.",
        )


def _size(compiled: Compiled) -> str:
    return f"{compiled.variables:,} variables (household types times zones)"

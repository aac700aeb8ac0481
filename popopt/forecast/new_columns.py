"""A step may make a new column. Its name may also be a slip for an old one."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

from popopt import labels
from popopt.errors import InputError

_SHORT = 4  # letters: names up to this length differ in one by chance


def warning_of_new_column(name: str, of: str, own: Iterable[Hashable], others: Iterable[Hashable]) -> str | None:
    """Raises for a sure slip. ``others`` are the columns that the rows see, and do not have."""
    known = [str(column) for column in own]
    for column in known:
        if _is_slip(labels.fold(name), labels.fold(column)):
            raise InputError(
                f"the {of} have no column {name!r}. Did you mean {column!r}? A new column needs a name less like it."
            )
    if labels.find_column(others, name) is not None:
        return f"it gives the persons a column {name!r}, and leaves the households' as it is. For that, use `of`."
    close = labels.misspelling_of(
        name, (column for column in [*known, *map(str, others)] if abs(len(column) - len(name)) <= 1)
    )
    return None if close is None else f"it makes a new column {name!r}. Did you mean {close!r}?"


def _is_slip(name: str, column: str) -> bool:
    """Two letters are swapped or one is doubled; or, inside a longer name, one is lost, added or wrong.

    Names that differ at either end, as wage and age or employer and employed do, are often both meant.
    """
    same = next((at for at in range(len(name)) if name[at] != column[at : at + 1]), len(name))
    mine, theirs = name[same:], column[same:]
    if any(letter.isdigit() for letter in mine[:1] + theirs[:1]):
        return False
    is_swapped = len(mine) > 1 and mine[1] + mine[0] + mine[2:] == theirs
    is_doubled = same > 0 and mine == name[same - 1] + theirs
    is_inside = same > 0 and len(column) > _SHORT and min(len(mine), len(theirs)) > 0 and len(mine + theirs) > 2
    is_beside_a_break = "_" in name[same - 1 : same + 2]  # as in mode_a_trips and mode_b_trips
    is_one_off = mine[1:] in (theirs, theirs[1:]) or mine == theirs[1:]
    return is_swapped or is_doubled or (is_inside and is_one_off and not is_beside_a_break)

"""Find the table in what an office publishes: below its preamble and its header rows, and above its footnotes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from popopt import labels
from popopt.errors import InputError
from popopt.files.codes import STORED, is_figure, is_word
from popopt.files.options import ReadOptions

_UNIT = re.compile(
    r"[(\[].*[)\]]|%|(in )?(numbers?|no\.|counts?|units?|per ?cent(age)?|value|estimate|persons|people|households|"
    r"dwellings|years|anzahl|personen|haushalte|prozent|nombre|aantal|antal|eur|usd|gbp|aud)",
    re.IGNORECASE,
)
_OPENS_A_NOTE = re.compile(
    r"[_=`-]{3,}$|©|\(c\) |\*+ ?\w+ |\(?\d\) \w|copyright\b|"
    r"(data )?(sources?|notes?|footnotes?|quelle|stand|fußnoten?|anmerkung(en)?) ?\d? ?:",
    re.IGNORECASE,
)
IF_WRONG = "If that is wrong, set `plain`."
_FEWEST_WORDS = 4  # of a sentence. The name of a place seldom has as many.


class Row(NamedTuple):
    cells: list[str]  # never all empty
    start: int  # in the file
    end: int
    follows_gap: bool

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    def at(self, position: int) -> str:
        return self.cells[position] if position < len(self.cells) else ""

    def __str__(self) -> str:
        return repr(", ".join(self.filled).replace(STORED, "")[:50])


@dataclass(frozen=True)
class Header:
    names: list[Any]  # with several header rows, tuples
    end: int
    figures: list[int]  # the columns that hold mostly numbers
    has_preamble: bool
    is_of_census_bureau: bool
    nested: int = 0  # the first columns, in which an empty cell repeats the one above


def find_header(rows: list[Row], options: ReadOptions, notes: list[str]) -> Header:
    """From the first rows of a file."""
    skip_rows, header_rows = (options.skip_rows or 0) if options.plain else options.skip_rows, options.header_rows
    if skip_rows is None:
        skip_rows = next(index for index in range(len(rows)) if not _is_title(rows, index))
        if skip_rows:
            notes.append(
                f"{labels.counted(skip_rows, 'row')} above the header, from {rows[0]}, set aside as a title. "
                "If that is wrong, set `skip_rows`."
            )
    heading, below = rows[skip_rows : skip_rows + header_rows], rows[skip_rows + header_rows :]
    if len(heading) < header_rows:
        raise InputError("it ends before its header does. Check `skip_rows` and `header_rows`.")
    figures = _figure_columns(below)
    if header_rows == 1 and not options.plain:
        while len(below) > 1 and _continues_header(below[0], heading, figures, skip_rows > 0, options.counts):
            heading.append(below.pop(0))
    is_of_census_bureau = len(heading) == 2 and any("Estimate!!" in cell for cell in heading[1].cells)
    width = max(len(row.cells) for row in heading)
    grid = [[row.at(position).removeprefix(STORED) for position in range(width)] for row in heading]
    if header_rows > 1 and not is_of_census_bureau:
        return Header(list(zip(*grid, strict=True)), heading[-1].end, figures, skip_rows > 0, False)
    names = _names(grid, [position for position in figures if 0 < position < width])
    if len(heading) > header_rows:
        notes.append(
            f"the row {labels.some(heading[1:])} was taken for part of the header, and not for data. "
            f"The columns are {labels.some(filter(None, names))}. {IF_WRONG}"
        )
    nested = _row_variables(grid[-1]) - 1 if len(grid) > 1 else 0
    return Header(names, heading[-1].end, figures, skip_rows > 0, is_of_census_bureau, max(nested, 0))


def _row_variables(cells: list[str]) -> int:
    """How many of the first columns a row names, if it names none but those."""
    filled = sum(map(bool, cells))
    return filled if all(cells[:filled]) and filled < len(cells) else 0


def _is_title(rows: list[Row], index: int) -> bool:
    """A title fills a cell or two, where the rows below it fill more."""
    row, below = rows[index], rows[index + 1 :]
    if not below or len(row.filled) > 2:
        return False
    fullest = max(below, key=lambda other: len(other.filled))
    if len(row.filled) == 1 and row.cells[0]:
        return len(fullest.filled) > 1
    if len(fullest.filled) > 3 and (len(row.cells) != len(fullest.cells) or not row.cells[-1]):
        return True
    if _is_key_and_value(row):
        return index > 0 or any(other.follows_gap for other in below)
    return index > 0 and _stands_apart(row, below)


def _is_key_and_value(row: Row) -> bool:
    return row.filled[0].endswith(":") and not row.filled[-1].endswith(":")


def _stands_apart(row: Row, below: list[Row]) -> bool:
    """Whether it begins a paragraph of short rows of words, and a header is still to come."""
    gap = next((index for index, other in enumerate(below) if other.follows_gap), len(below))
    for own in (row, *below[:gap]):
        if len(own.filled) > 2 or (any(map(is_figure, own.filled)) and not _is_key_and_value(own)):
            return False
    following = next((other.filled for other in below[gap:] if len(other.filled) > 1), None)
    if following is None:
        return False
    return len(following) > 2 or not any(map(is_figure, following)) or following[0] == "TIME"


def _figure_columns(rows: list[Row]) -> list[int]:
    columns = []
    of_several_cells = [row for row in rows if len(row.filled) > 1]
    for position in range(max((len(row.cells) for row in rows), default=0)):
        cells = [row.at(position) for row in of_several_cells]
        if sum(map(is_figure, cells)) >= max(sum(map(is_word, cells)), 1):
            columns.append(position)
    return columns


def _continues_header(row: Row, heading: list[Row], figures: list[int], has_preamble: bool, counts: bool) -> bool:
    """Whether the row has labels or units, or names the first column."""
    first, values = row.cells[0], [position for position in figures if position > 0]
    if not values:
        return False
    if all(re.fullmatch(r"[-=]+", cell) for cell in row.filled):
        return True  # a rule, or units where there are none
    if any(is_figure(row.at(position)) for position in figures):
        is_named = any(_names_each([own.at(position) for position in values]) for own in heading)
        return not first and not is_named  # such as years, below a heading that spans them
    if _row_variables([*row.cells, ""]) and not any(row.at(position) for position in values):
        is_cut_short = len(row.cells) < len(heading[0].cells)
        is_named_so = first.endswith(")") or 0 in figures
        return (has_preamble or heading[0].cells[0] == "TIME") and (is_cut_short or is_named_so)
    words = [row.at(position) for position in values if is_word(row.at(position))]
    if not words:
        return False
    if not first or first == heading[0].cells[0]:
        return True
    is_all_labels = len(set(row.cells)) == len(row.cells) and all(len(word) > 3 for word in words)
    if len(words) == len(values) > 1 and is_all_labels and not any(map(_is_code, words)) and (counts or has_preamble):
        return True  # in a sample, it may be a record
    return all(_UNIT.fullmatch(word) or "!!" in word for word in words)


def _is_code(word: str) -> bool:
    return " " not in word and any(map(str.isdigit, word))


def _names_each(cells: Sequence[str]) -> bool:
    return all(cells) and len(set(cells)) == len(cells)


def _names(grid: list[list[str]], values: list[int]) -> list[str]:
    """Those of the first header row that tells the columns of values apart, or else all rows' together."""
    if len(grid) == 1:
        return grid[0]
    telling = next((row for row in grid if _names_each([row[position] for position in values])), None)
    names = []
    for position in range(len(grid[0])):
        own = [row[position] for row in grid if row[position]]
        if position not in values:
            names.append(own[0] if own else "")
        elif telling is not None:
            names.append(telling[position])
        else:
            spanning = [next(filter(None, row[position:0:-1]), "") for row in grid]
            names.append(" ".join(filter(None, spanning)))
    if not any(grid[-1][position] for position in values):
        # The name above these is that of the variable across the top.
        names[: _row_variables(grid[-1])] = grid[-1][: _row_variables(grid[-1])]
    return names


def find_footnotes(rows: list[Row], header: Header, notes: list[str]) -> int | None:
    """Where they start, among the last rows of a file, of which some are data."""
    last = next(index for index in reversed(range(len(rows))) if is_data(rows[index], header))
    for index in range(last + 1, len(rows)):
        if _opens_footnotes(rows[index], header):
            count = labels.counted(len(rows) - index, "row")
            notes.append(f"{count} below the table, from {rows[index]}, set aside as footnotes. {IF_WRONG}")
            return rows[index].start
    return None


def is_data(row: Row, header: Header) -> bool:
    values = [position for position in header.figures if position > 0]
    if len(row.filled) < 2 or (_OPENS_A_NOTE.match(row.filled[0]) and not values):
        return False
    return not values or any(is_figure(row.at(position)) for position in values)


def _opens_footnotes(row: Row, header: Header) -> bool:
    if _OPENS_A_NOTE.match(row.filled[0]):
        return True
    is_sentence = any(len(cell.split()) >= _FEWEST_WORDS or cell.endswith(":") for cell in row.filled)
    if len(row.filled) == 1 and len(row.cells) < len(header.names) and is_sentence:
        return True
    if not row.follows_gap or len(row.filled) > 2:
        return False
    return is_sentence or (header.has_preamble and len(row.filled) == 1)

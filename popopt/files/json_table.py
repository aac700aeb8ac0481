"""A table in JSON: a list of rows below a header, as the Census API gives it, or a list of records."""

from __future__ import annotations

import json
import re
from typing import Any

import pyarrow as pa

from popopt import labels
from popopt.errors import InputError
from popopt.files.codes import STORED
from popopt.files.delimited import Sheet

_WRAPPING = re.compile(rb"\A\s*((```|//).*\s+)+|```\s*\Z")  # of text that was pasted from a page
_OPENING = re.compile(rb'\s*(\[\s*(\[\s*"|\{)|\{\s*")')
_PARTS_OF_GEOID = ("state", "county", "tract", "block group", "block")


def is_json(data: bytes) -> bool:
    return _OPENING.match(_WRAPPING.sub(b"", data[:10_000])) is not None


def read_json(data: bytes, notes: list[str]) -> Sheet:
    try:
        content = json.loads(_WRAPPING.sub(b"", data), parse_int=str, parse_float=lambda text: STORED + text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is JSON, but not whole ({error}). Download it again.") from None
    if isinstance(content, list) and all(isinstance(row, dict) for row in content):
        names = list(dict.fromkeys(name for row in content for name in row))
        content = [names, *([row.get(name) for name in names] for row in content)]
    if not isinstance(content, list) or any(
        not isinstance(row, list) or len(row) != len(content[0]) for row in content
    ):
        raise InputError("it is JSON, but no list of rows of one length, or of records. Save the table as CSV.")
    columns: dict[str, list[str]] = {}
    for name, *cells in zip(*content, strict=True):
        texts = [_text(cell) for cell in cells]
        # The API repeats a column that was asked for twice.
        if columns.setdefault(_text(name), texts) != texts:
            raise InputError(f"the header repeats {name}, over different values. Rename one.")
    parts = [name for name in _PARTS_OF_GEOID if name in columns]
    if len(parts) > 1 and parts == list(_PARTS_OF_GEOID[: len(parts)]) and "GEOID" not in columns:
        columns["GEOID"] = ["".join(own) for own in zip(*(columns[name] for name in parts), strict=True)]
        notes.append(f"a column GEOID was added, which joins {labels.some(parts)}.")
    return Sheet(list(columns), [pa.array(texts, pa.string()) for texts in columns.values()])


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell.strip().encode(errors="replace").decode()
    return "" if cell is None else json.dumps(cell).replace(json.dumps(STORED)[1:-1], "")

"""From columns of text to numbers, where nothing is lost by it."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from popopt import labels
from popopt.errors import InputError
from popopt.files import codes, notation, spellings
from popopt.files.delimited import Sheet
from popopt.files.options import ReadOptions

_PLAIN_INTEGER = r"^(0|-?[1-9]\d{0,17})$"
_PLAIN_OR_EMPTY = r"^(0|[1-9]\d{0,17}|-[1-9]\d{0,7})?$"  # no negative as long as a `_CENSUS_NUMBER`
_CENSUS_NUMBER = r"^-(2{9}|3{9}|5{9}|6{9}|8{9}|9{9})"


@dataclass(frozen=True)
class _Column:
    """Text as its distinct values and an index into them, so that each is looked at once."""

    name: Any
    typed: pa.Array  # None where it is empty, or is what the user says is no value
    index: pa.Array
    bare: pa.Array  # as a number: without flags, and None for no value
    is_stored: pa.Array  # see `codes.STORED`
    marks: str  # the decimal marks under which it is all numbers

    @property
    def written(self) -> notation.Written:
        return notation.Written(self.name, self.bare.filter(pc.invert(self.is_stored)), self.marks)


def to_frame(sheet: Sheet, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    as_text, as_numbers = (chosen_columns(sheet.names, own) for own in (options.text, options.numbers))
    arrays, columns = list(sheet.columns), {}
    for position, (name, array) in enumerate(zip(sheet.names, sheet.columns, strict=True)):
        coded = array.dictionary_encode()
        if name not in as_text and (whole := _plain_whole_numbers(coded, options)) is not None:
            arrays[position] = whole
            continue
        is_key = position == 0 or labels.find_column(options.keys, name) is not None
        is_published = (options.counts or sheet.is_published) and not options.plain
        may_be_coded = name in as_numbers or (is_published and not is_key)
        columns[position] = _column(name, coded, options, name in as_text, may_be_coded, sheet.is_of_census_bureau)
    written = [column.written for column in columns.values() if column.marks]
    usual = "." if options.as_pandas and sheet.delimiter == "," else None
    mark = options.decimal or usual or notation.decimal_mark(written, sheet.delimiter, options.counts, notes)
    spelled = {}
    remarks: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for position, column in columns.items():
        # A column that can be read in one way alone is read so, even if the rest of the file differs.
        own_mark = column.marks if len(column.marks) == 1 and options.decimal is None else mark
        numbers = _numbers(column, own_mark) if own_mark in column.marks else None
        if numbers is None and column.name in as_numbers:
            raise InputError(f"column {column.name!r} is listed under `numbers`, and holds text. Correct either.")
        if numbers is None or (column.name not in as_numbers and _would_merge(column, numbers, own_mark)):
            # An apostrophe is how a spreadsheet, and popopt's own output, marks text that looks like a formula.
            arrays[position] = pc.replace_substring_regex(column.typed, r"^'([=+\-@])", r"\1").take(column.index)
            continue
        arrays[position] = numbers.take(column.index)
        for text, meaning in _codes_in(column, options):
            remarks[meaning][text].append(column.name)
        spelling = None if column.name in as_numbers else _spelling(column, numbers, options, notes)
        if spelling is not None:
            is_local = own_mark == "," and sheet.delimiter != ","
            spelled[str(column.name)] = spelling | {spellings.DECIMAL_COMMA: is_local}
    for meaning, by_text in remarks.items():
        names = dict.fromkeys(name for own in by_text.values() for name in own)
        notes.append(f"{labels.some(map(repr, by_text), 4)} {meaning}, in column {labels.some(names, 4)}.")
    return spellings.with_spellings(frame_of(sheet.names, arrays), spelled)


def chosen_columns(names: list[Any], wanted: Any) -> list[Any]:
    for name in wanted:
        if labels.find_column(names, name) is None:
            raise InputError(f"it has no column {name!r}. {labels.suggest(name, names)}")
    return [labels.find_column(names, name) for name in wanted]


def frame_of(names: list[Any], arrays: list[pa.Array]) -> pd.DataFrame:
    frame = pd.DataFrame({position: _series(array) for position, array in enumerate(arrays)})
    frame.columns = pd.Index(names)
    return frame


def _series(array: pa.Array) -> Any:
    if pa.types.is_string(array.type) or pa.types.is_large_string(array.type):
        array = pc.utf8_trim_whitespace(array)
        return pd.array(pc.if_else(pc.equal(array, ""), None, array), dtype=labels.TEXT)
    if pa.types.is_integer(array.type) and array.null_count:
        return pd.Int64Dtype().__from_arrow__(array.cast(pa.int64()))
    return array.to_numpy(zero_copy_only=False)


def _replaced(values: pa.Array, texts: Any, by: str | None) -> pa.Array:
    if not texts:
        return values
    return pc.if_else(pc.is_in(values, pa.array(texts, pa.string())), by, values)


def _replaced_matches(values: pa.Array, pattern: str, by: str | None) -> pa.Array:
    return pc.if_else(pc.match_substring_regex(values, pattern), by, values)


def _plain_whole_numbers(coded: pa.Array, options: ReadOptions) -> pa.Array | None:
    """Most columns of a sample hold nothing else. They can be read in one way only, and need no closer look."""
    if options.missing or options.zero or not notation.all_match(coded.dictionary, _PLAIN_OR_EMPTY):
        return None
    return _replaced(coded.dictionary, [""], None).cast(pa.int64()).take(coded.indices)


def _column(
    name: Any, coded: pa.Array, options: ReadOptions, is_text: bool, may_be_coded: bool, is_of_census_bureau: bool
) -> _Column:
    is_stored = pc.starts_with(coded.dictionary, codes.STORED)
    typed = _replaced(pc.utf8_ltrim(coded.dictionary, codes.STORED), ["", *(options.missing or ())], None)
    bare = _replaced(typed, options.zero, "0")
    if options.missing is None:
        bare = _replaced(bare, [*labels.NO_VALUE, *(["None"] if options.as_pandas else [])], None)
    has_number = bare.null_count < len(bare) or typed.null_count == len(typed)
    if notation.first_match(bare, _CENSUS_NUMBER):
        bare = _replaced_matches(_replaced_matches(bare, codes.NO_VALUE_NUMBER, None), codes.CONTROLLED, "0")
    if is_text or not has_number:
        return _Column(name, typed, coded.indices, bare, is_stored, "")
    if notation.all_match(bare, _PLAIN_INTEGER):
        return _Column(name, typed, coded.indices, bare, is_stored, ".,")
    marks = notation.possible_marks(bare.filter(pc.invert(is_stored)))
    if not marks and may_be_coded and notation.first_match(bare, r"\d|^\*{5}$"):
        bare = _without_codes(bare, is_of_census_bureau)
        marks = notation.possible_marks(bare.filter(pc.invert(is_stored)))
    return _Column(name, typed, coded.indices, bare, is_stored, marks)


def _without_codes(texts: pa.Array, is_of_census_bureau: bool) -> pa.Array:
    texts = _replaced_matches(_replaced_matches(texts, codes.NO_VALUE_CODE, None), codes.CONTROLLED, "0")
    if is_of_census_bureau:
        texts = _replaced_matches(_replaced(texts, codes.DASHES, None), codes.OPEN_ENDED, None)
    return pc.replace_substring_regex(pc.replace_substring_regex(texts, codes.FLAG, ""), codes.PLUS_OR_MINUS, "")


def _numbers(column: _Column, mark: str) -> pa.Array:
    """The distinct values: whole numbers if all are."""
    if notation.all_match(column.bare, _PLAIN_INTEGER):
        return column.bare.cast(pa.int64())
    plain = pc.if_else(column.is_stored, column.bare, notation.plainly(column.bare, mark))
    numbers = pc.utf8_ltrim(plain, "+").cast(pa.float64())
    is_whole = pc.and_(pc.equal(pc.floor(numbers), numbers), pc.less(pc.abs(numbers), 2.0**53))
    return numbers.cast(pa.int64()) if pc.all(is_whole).as_py() else pc.add(numbers, 0.0)


def _would_merge(column: _Column, numbers: pa.Array, mark: str) -> bool:
    """Whether numbers would make one of two codes, such as 250.1 and 250.10. But 7.0 is 7, here as everywhere."""
    if pc.count_distinct(numbers).as_py() == len(numbers) - numbers.null_count:
        return False
    # Text that is not in plain notation could not be computed with later.
    if not pc.all(pc.equal(notation.plainly(column.bare, mark), column.typed)).as_py():
        return False
    texts = pc.replace_substring_regex(column.bare, r"^(-?\d+)\.0$", r"\1")
    return pc.count_distinct(texts).as_py() > pc.count_distinct(numbers).as_py()


def _codes_in(column: _Column, options: ReadOptions) -> list[tuple[str, str]]:
    """Each text that was read as something else without the user's asking, and as what."""
    is_changed = pc.and_(pc.is_valid(column.typed), pc.not_equal(column.typed, column.bare).fill_null(True))
    found = []
    for typed, bare in zip(*(own.filter(is_changed).to_pylist() for own in (column.typed, column.bare)), strict=True):
        if typed in (*labels.NO_VALUE, "None", *options.zero):
            continue
        if bare is None:
            found.append((typed, "was read as no value"))
        elif bare in typed:
            found.append((typed, "was read without its flag or sign"))
        else:
            found.append((typed, "was read as 0, the margin of an estimate that has no sampling error"))
    return found


def _spelling(column: _Column, numbers: pa.Array, options: ReadOptions, notes: list[str]) -> dict[str, Any] | None:
    """The texts that its numbers would not give back, if there are any."""
    differs = pc.not_equal(column.typed.fill_null(""), numbers.cast(pa.string()).fill_null(""))
    if not pc.any(differs).as_py():
        return None
    pairs = pd.DataFrame({"text": column.typed.fill_null("").to_pandas(), "number": numbers.to_pandas()})
    is_shared = pairs.drop_duplicates()["number"].duplicated(keep=False).reindex(pairs.index, fill_value=True)
    if is_shared.any() and not options.counts:
        shared = pairs[is_shared].drop_duplicates().sort_values("number", kind="stable")["text"]
        if shared.nunique() > 1:
            notes.append(
                f"column {column.name!r} has {labels.some(map(repr, shared[:2]))}, which were taken for one value. "
                "If they differ, list the column under `text`."
            )
    kept = pc.and_(differs, pa.array(~is_shared.to_numpy()))
    return {spellings.TEXTS: column.typed.filter(kept).to_pylist(), spellings.NUMBERS: numbers.filter(kept).to_pylist()}

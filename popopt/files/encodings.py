"""Text in any encoding, as UTF-8."""

from __future__ import annotations

import codecs
import re

from popopt.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
_STRAY = "\N{REPLACEMENT CHARACTER}"
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{5}")  # no word of a western language has so many such letters in a row
_REMEDY = "Set `encoding`, such as cp1250, cp1251, gbk or shift_jis."


def as_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    encoding = encoding or _declared(data)
    if encoding is None and data.isascii():
        return data.rstrip(b"\x1a")
    text = _decoded(data, encoding or "utf-8")
    if text is None and encoding is not None:
        raise InputError(f"it is not text in {encoding}. {_REMEDY}")
    if text is None:
        text = _in_code_page(data, notes)
    return text.lstrip("\ufeff").rstrip("\x1a").encode(errors="replace")


def _declared(data: bytes) -> str | None:
    """By a byte-order mark, or by the zero bytes of UTF-16."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    head = data[:200]
    if 5 * head.count(0) <= len(head):
        return None
    return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except (UnicodeError, LookupError):
        return None


def _in_code_page(data: bytes, notes: list[str]) -> str:
    # Text in a western code page is seldom valid UTF-8 by chance. Where most of it is, it is something else.
    as_unicode = data.decode("utf-8", "replace")
    if len(as_unicode) - len(as_unicode.encode("ascii", "ignore")) > 2 * as_unicode.count(_STRAY):
        line = as_unicode.partition(_STRAY)[0].count("\n") + 1
        raise InputError(
            f"line {line} is not valid UTF-8, though much of the file is. Correct that line. Or: {_REMEDY}"
        )
    text = _decoded(data, "cp1252")
    if text is None or _OTHER_SCRIPT.search(data):
        raise InputError(f"it is not text in UTF-8 or Windows-1252. {_REMEDY}")
    notes.append("it is not UTF-8, and was read as Windows-1252. If letters look wrong, set `encoding`.")
    return text

"""What statistical offices write in place of a number, or beside it. Patterns suit both `re` and Arrow."""

from __future__ import annotations

import re
from functools import lru_cache

from popopt.labels import NO_VALUE

# Eurostat's colon, Destatis's dot, slash and x, the Census Bureau's (X), N and stars, and the ABS's np.
NO_VALUE_CODE = r"^(:( ?@?[A-Za-z]{1,3})?|\.{1,3}|…|/|\*{1,3}|\(X\)|[xXN]|\[[cxz]\]|n\.?[ap]\.?)$"
# The Census Bureau's numbers for "no estimate" and "no margin", which no real table holds.
NO_VALUE_NUMBER = r"^-(666666666|999999999|888888888|222222222|333333333)(\.0+)?$"
CONTROLLED = r"^(-555555555(\.0+)?|\*{5})$"  # its margin of an estimate that has no sampling error
DASHES = ("-", "\N{EN DASH}", "\N{EM DASH}")  # zero to Destatis and the ABS, and no value to the Census Bureau
OPEN_ENDED = r"^\d[\d,]*[+-]$"  # its medians beyond the last class, such as 250,000+
FLAG = r"( [bcdefnprsuz]{1,3}| ?[(\[][a-z]{1,3}[)\]]| ?\*+)$"  # such as p, for provisional
PLUS_OR_MINUS = r"^(\+/-|±) ?"
STORED = "\x02"  # stands before a number that a workbook holds as a number, so that no notation is guessed for it

_FIGURE = re.compile(rf"{STORED}.*|[+\-\u2212]?(\d+|\d{{1,3}}([.,'\s]\d{{3}})+)?([.,]\d*)?([eE][+-]?\d+)?")


@lru_cache(4096)
def is_figure(cell: str) -> bool:
    """Whether it is a number in some notation, with or without a flag."""
    if cell.isdigit():
        return True
    bare = re.sub(PLUS_OR_MINUS, "", re.sub(FLAG, "", cell))
    return any(map(str.isdigit, bare)) and _FIGURE.fullmatch(bare) is not None


@lru_cache(4096)
def is_word(cell: str) -> bool:
    """Whether it is neither a number nor something that stands for one."""
    is_code = cell in (*NO_VALUE, *DASHES) or re.match(NO_VALUE_CODE, cell) or re.match(CONTROLLED, cell)
    return not is_code and not is_figure(cell)

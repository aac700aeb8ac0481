"""How much of each seed area comes from the records of others, by pooling or by borrowing."""

from __future__ import annotations

import numpy as np
import pandas as pd

from popopt import labels
from popopt.compile.arrays import Compiled

_COLUMNS = ["seed_area", "own_records", "lent_records", "pool", "households", "lent_prior", "lent"]


def is_any_lent(compiled: Compiled) -> bool:
    return any(compiled.is_lent(block).any() for block in compiled.blocks)


def lending_table(compiled: Compiled, weights: list[np.ndarray]) -> pd.DataFrame:
    """See `Fit.lending`. ``weights`` are those of each block's members, summed over its zones."""
    rows = []
    for block, weight in zip(compiled.blocks, weights, strict=True):
        is_lent, prior = compiled.is_lent(block), block.member_prior
        records = np.count_nonzero(~is_lent), np.count_nonzero(is_lent)
        shares = [own[is_lent].sum() / max(own.sum(), 1e-300) for own in (prior, weight)]
        rows.append((block.label, *records, float(block.pool_share), weight.sum(), *shares))
    return pd.DataFrame(rows, columns=_COLUMNS)


def lending_sentence(table: pd.DataFrame, unit: str) -> str:
    lent = table["lent"] @ table["households"] / max(table["households"].sum(), 1e-300)
    result = f"{lent:.0%} of the {unit} are lent by other seed areas."
    least, most = table["pool"].min(), table["pool"].max()
    if not most:
        return result
    if least == most:
        return f"Pooled with a share of {labels.amount(most)}: {result}"
    return f"Pooled with shares from {labels.amount(least)} to {labels.amount(most)}, by seed area: {result}"

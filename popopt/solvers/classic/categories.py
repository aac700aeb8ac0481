"""Joint categories of households and of persons, which the merged types do not keep."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from popopt.compile.arrays import Compiled, Level
from popopt.model.sample import persons_of
from popopt.row_keys import distinct_rows


def members_by_kind(compiled: Compiled, kind: np.ndarray, records: np.ndarray) -> np.ndarray:
    """(records, kinds) how many persons of each kind the records have."""
    row, person = persons_of(compiled.sample, records)
    kinds = kind.max(initial=-1) + 1
    return np.bincount(row * kinds + kind[person], minlength=len(records) * kinds).reshape(len(records), kinds)


def split_by_members(compiled: Compiled, kind: np.ndarray) -> tuple[Compiled, list[np.ndarray]]:
    """Split types until their households have the same kinds of person. Also returns each block's (T, kinds) counts."""
    blocks, counts = [], []
    for block in compiled.blocks:
        code = distinct_rows(members_by_kind(compiled, kind, block.members))[1]
        blocks.append(fine := block.refined(code, compiled.incidence[block.members]))
        counts.append(
            members_by_kind(compiled, kind, fine.members[np.flatnonzero(np.diff(fine.member_type, prepend=-1))])
        )
    return replace(compiled, blocks=tuple(blocks)), counts


def prior_by_area(compiled: Compiled, level: Level, incidence: list[np.ndarray]) -> np.ndarray:
    """(areas, classes) the prior's total in each area, given each block's (T, classes) incidence."""
    totals = np.zeros((len(level.areas), incidence[0].shape[1]))
    for block, classes in zip(compiled.blocks, incidence, strict=True):
        np.add.at(totals, level.area_of_zone[block.zones], block.usable_prior().T @ classes)
    return totals


def tilt(shares: np.ndarray, amounts: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The distributions closest to ``shares`` (areas, classes) whose amounts have this mean: shares * d**amount.

    A mean out of reach gives a distribution at that end. NaN leaves the shares as they are.
    """
    low, high = np.full(len(shares), -30.0), np.full(len(shares), 30.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(shares)
        for _ in range(50):
            middle = np.where(np.isnan(mean), 0, (low + high) / 2)
            exponent = logs + middle[:, None] * amounts
            tilted = np.exp(exponent - exponent.max(axis=1, keepdims=True))
            tilted = np.nan_to_num(tilted / tilted.sum(axis=1, keepdims=True))
            short = tilted @ amounts < mean
            low, high = np.where(short, middle, low), np.where(short, high, middle)
    return tilted

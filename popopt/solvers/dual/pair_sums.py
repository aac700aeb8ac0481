"""The Hessian: ``H[i, j] = sum over rows r of slope[r] * a[r, i] * a[r, j]``, in each area.

A row is a type or a class. It counts towards few controls, so the products that are not zero are listed first. A class
has no one incidence in a control j of a level above: its mean in the parent area takes that place.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from popopt.compiled_code import LANES, fast_kernel, inner_kernel, lanes, tiles


class Means(NamedTuple):
    """The mean incidence of each row in the controls of the levels above, by parent area."""

    position: np.ndarray  # (rows, controls above) a row of `values`, or -1 where the mean is zero everywhere
    values: np.ndarray  # (positions, parents)
    parent: np.ndarray  # (n,) of each area

    @classmethod
    def none(cls, rows: int) -> Means:
        return cls(np.zeros((rows, 0), np.int32), np.zeros((0, 1)), np.zeros(0, np.uint32))


class _Terms(NamedTuple):
    """For one control j: the rows that add to it, and for each control i those of them that add to that too."""

    rows: np.ndarray
    starts: np.ndarray  # (k + 1,) where each i's list begins. Lists are padded with zeros to a multiple of four.
    picks: np.ndarray  # positions in `rows`
    entries: np.ndarray  # their incidence in i


def hessian_rows(slope: np.ndarray, by_control: np.ndarray, means: Means) -> np.ndarray:
    """(k, controls above + k, n): the rows of a level's k controls, up to the diagonal.

    ``slope`` is (rows, n), and ``by_control`` the (k, rows) incidence.
    """
    controls, rows = by_control.shape
    hessian = np.zeros((controls, means.position.shape[1] + controls, slope.shape[1]))
    most = controls * (rows + 4)
    terms = _Terms(np.empty(rows, np.uint32), np.zeros(controls + 1, int), np.empty(most, np.uint32), np.empty(most))
    _sum_pairs(hessian, slope, by_control, means, terms, np.empty((rows + 1, min(LANES, slope.shape[1]))))
    return hessian


@fast_kernel
def _sum_pairs(
    hessian: np.ndarray, slope: np.ndarray, by_control: np.ndarray, means: Means, terms: _Terms, room: np.ndarray
) -> None:
    above, last = means.position.shape[1], len(room) - 1
    for j in range(hessian.shape[1]):
        count = _list_terms(terms, j, by_control, means.position)
        for tile in range(tiles(slope.shape[1]) if count else 0):
            first, width = lanes(tile, slope.shape[1])
            for place in range(count):
                row = terms.rows[place]
                if j < above:
                    position = np.uint32(means.position[row, j])
                    for z in range(width):
                        room[place, z] = slope[row, first + z] * means.values[position, means.parent[first + z]]
                else:
                    entry = by_control[j - above, row]
                    for z in range(width):
                        room[place, z] = slope[row, first + z] * entry
            for i in range(max(j - above, 0), len(hessian)):
                for z in range(width):
                    room[last, z] = 0
                # Four rows at a time, to load and store the sums a quarter as often.
                for n in range(terms.starts[i], terms.starts[i + 1], 4):
                    a, b, c, d = terms.picks[n], terms.picks[n + 1], terms.picks[n + 2], terms.picks[n + 3]
                    p, q, r, s = terms.entries[n], terms.entries[n + 1], terms.entries[n + 2], terms.entries[n + 3]
                    for z in range(width):
                        room[last, z] += p * room[a, z] + q * room[b, z] + r * room[c, z] + s * room[d, z]
                for z in range(width):
                    hessian[i, j, first + z] = room[last, z]


@inner_kernel
def _list_terms(terms: _Terms, j: int, by_control: np.ndarray, position: np.ndarray) -> int:
    """Returns the number of rows. An entry is always written, and kept by moving on, so no branch is mispredicted."""
    above = position.shape[1]
    count = filled = 0
    for row in range(len(position)):
        terms.rows[count] = row
        count += position[row, j] >= 0 if j < above else by_control[j - above, row] != 0
    for i in range(len(by_control)):
        for place in range(count if i >= j - above else 0):
            entry = by_control[i, terms.rows[place]]
            terms.picks[filled] = place
            terms.entries[filled] = entry
            filled += entry != 0
        while filled % 4:
            terms.picks[filled] = 0
            terms.entries[filled] = 0
            filled += 1
        terms.starts[i + 1] = filled
    return count

"""Who is whose mother, father and partner."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

RELATIONS = MOTHER, FATHER, PARTNER = ("mother", "father", "partner")
NOBODY = -1


@dataclass
class Kin:
    """Everyone who was ever known has a *serial*: a position in ``ids``. The dead stay: they link the living."""

    ids: np.ndarray  # rising
    links: dict[str, np.ndarray]  # by relation, each one's relative's serial, or NOBODY

    @staticmethod
    def unlinked(ids: np.ndarray) -> Kin:
        return Kin(ids, {relation: np.full(len(ids), NOBODY, np.int32) for relation in RELATIONS})

    def of(self, relation: str, serials: np.ndarray) -> np.ndarray:
        return looked_up(self.links[relation], serials)

    def parents_of(self, serials: np.ndarray) -> np.ndarray:
        """With one more axis in front, for the mother and the father."""
        return np.array([self.of(MOTHER, serials), self.of(FATHER, serials)])

    def ids_of(self, serials: np.ndarray) -> pd.arrays.IntegerArray:
        return pd.arrays.IntegerArray(looked_up(self.ids, serials).astype(np.int64), serials < 0)

    def add(self, count: int) -> np.ndarray:
        """The serials of so many new persons, whose ids were never used."""
        new = Kin.unlinked(self.ids.max(initial=0) + 1 + np.arange(count))
        self.ids = np.append(self.ids, new.ids)
        self.links = {relation: np.append(own, new.links[relation]) for relation, own in self.links.items()}
        return np.arange(len(self.ids) - count, len(self.ids))

    def part(self, serials: np.ndarray) -> None:
        """End their partnerships, on both sides."""
        partners = self.of(PARTNER, serials)
        self.links[PARTNER][serials] = self.links[PARTNER][partners[partners >= 0]] = NOBODY

    def pair(self, one: np.ndarray, other: np.ndarray) -> None:
        self.part(np.append(one, other))
        self.links[PARTNER][one], self.links[PARTNER][other] = other, one

    def are_close(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Whether they are parent and child, grandparent and grandchild, or siblings."""
        mine, theirs = self.parents_of(one), self.parents_of(other)
        are_siblings = ((mine[:, None] == theirs) & (theirs >= 0)).any(axis=(0, 1))
        descends = [
            (parents == elder).any(axis=0) | (self.parents_of(parents) == elder).any(axis=(0, 1))
            for parents, elder in ((mine, other), (theirs, one))
        ]
        return are_siblings | descends[0] | descends[1]


def looked_up(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The values at some positions, and NOBODY for NOBODY."""
    return np.where(positions >= 0, values[positions], NOBODY) if len(values) else np.full(positions.shape, NOBODY)

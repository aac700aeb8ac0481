"""How many children, or other adults, each household gets."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from popopt import labels
from popopt.register.questions import chance_of_any, numbers_table
from popopt.register.tables import HouseholdTables

_LEAK = 1e-5  # the chance of a number that the table lacks
_DECAY = 0.05  # each further child is so much less likely again
_NEVER = 1e-15  # the same for adults of an age that has no children at all


@dataclass(frozen=True)
class Numbers:
    """For K kinds of household, and numbers up to M."""

    at_least: np.ndarray  # (K, M) the table's chance of at least 1, at least 2, ...
    at_their_age: np.ndarray  # (K,) how often adults of these ages have any

    @staticmethod
    def of(tables: HouseholdTables, number: str, homes: pd.DataFrame) -> Numbers:
        table = numbers_table(tables, number)
        known = labels.numbers(table.table[number], "the children table")
        at_least = table.mean(homes, known[:, None] > np.arange(max(known.max(), 1)))
        return Numbers(np.clip(at_least.round(9), 0, 1), chance_of_any(tables, number, homes))

    @property
    def room(self) -> int:
        """The most that one household takes while others in its zone could."""
        return 2 * self.at_least.shape[1]

    def drawn(self, kind: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """As the table has them."""
        return (self.at_least[kind] > random.random((len(kind), 1))).sum(axis=1)

    def adding_up(self, kind: np.ndarray, total: int, random: np.random.Generator) -> np.ndarray:
        """With the log odds of each "at least" shifted by the one amount that gives the total.

        A household has n or more if those log odds, the shift and a logistic error of its own are above zero. So the
        places are just those with the highest sums. Beyond the table, they go to adults of an age that has children.
        """
        if not total:
            return np.zeros(len(kind), int)
        usual = self.at_their_age[kind, None]
        most = max(self.room, -(-total // max(int(np.count_nonzero(usual)), 1)) + 1)
        chance = np.pad(self.at_least[kind], ((0, 0), (0, most - self.at_least.shape[1])))
        odds = scipy.special.logit(np.clip(chance * (1 - _LEAK / np.maximum(usual, 0.01)), 1e-300, 1))
        beyond = np.log(_LEAK * np.maximum(usual, _NEVER)) + np.log(_DECAY) * np.arange(most)
        scores = np.where(usual > 0, np.maximum(odds, beyond), beyond + np.log(_DECAY) * most)
        scores += random.logistic(size=(len(kind), 1)) - 1e-9 * np.arange(most)
        return np.bincount(np.argpartition(-scores.ravel(), total - 1)[:total] // most, minlength=len(kind))

    def is_unheard_of(self, kind: np.ndarray, counts: np.ndarray) -> np.ndarray:
        edges = np.pad(self.at_least, ((0, 0), (1, 2)), constant_values=((0, 0), (1, 0)))
        own = np.minimum(counts, self.at_least.shape[1] + 1)
        return edges[kind, own] == edges[kind, own + 1]

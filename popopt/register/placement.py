"""Fill the places for children in one zone and class, from its pool of persons."""

from __future__ import annotations

import numpy as np

from popopt.compiled_code import kernel
from popopt.register.member_chances import MemberChances
from popopt.row_keys import turns

_EXCHANGES = 60  # tried for each place


def fill(
    chances: MemberChances, condition: np.ndarray, follows: np.ndarray, pool: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """For each place, a position in ``pool``, which lists columns of the chances and has enough.

    ``condition`` is that of each place's household, and ``follows`` says that the place before is of the same one.
    Each is drawn without replacement, given its adults and the sibling before it. The last have little choice, so
    random exchanges follow, accepted by Metropolis's rule on the chances of both households.
    """
    columns, kind = np.unique(pool, return_inverse=True)
    conditions, own = np.unique(condition, return_inverse=True)
    chance, supply = chances.chance[np.ix_(conditions, columns)], np.bincount(kind)
    model = chance, chances.age_of_column[columns], chances.lift, chances.norm[conditions]
    drawn = _draw(*model, own, follows, supply, 1 / (np.bincount(own) @ chance), random)
    _exchange(*model, own, follows, drawn, _EXCHANGES * len(drawn), random)
    shuffled = random.permutation(len(pool))
    by_kind = shuffled[np.argsort(kind[shuffled], kind="stable")]
    return by_kind[(np.cumsum(supply) - supply)[drawn] + turns(drawn)]


@kernel
def _draw(
    chance: np.ndarray, age: np.ndarray, lift: np.ndarray, norm: np.ndarray, condition: np.ndarray,
    follows: np.ndarray, supply: np.ndarray, scale: np.ndarray, random: np.random.Generator,
) -> np.ndarray:  # fmt: skip
    """A kind for each place. ``scale`` is one over what all places together would take of each."""
    left, drawn, running = supply.copy(), np.empty(len(condition), np.int64), np.empty(len(supply))
    for place in range(len(condition)):
        total = 0.0
        for kind in range(len(left)):
            odds = chance[condition[place], kind] * scale[kind] * left[kind]
            total += odds * lift[age[drawn[place - 1]], age[kind]] if follows[place] else odds
            running[kind] = total
        drawn[place] = np.searchsorted(running, (1 - random.random()) * total)
        left[drawn[place]] -= 1
    return drawn


@kernel
def _exchange(
    chance: np.ndarray, age: np.ndarray, lift: np.ndarray, norm: np.ndarray, condition: np.ndarray,
    follows: np.ndarray, drawn: np.ndarray, tries: int, random: np.random.Generator,
) -> None:  # fmt: skip
    def around(place: int, kind: int) -> float:
        """The factors of a household's chance that depend on the kind in this place."""
        own = condition[place]
        odds = chance[own, kind]
        if follows[place]:
            odds *= lift[age[drawn[place - 1]], age[kind]]
        if place + 1 < len(drawn) and follows[place + 1]:
            odds *= lift[age[kind], age[drawn[place + 1]]] / norm[own, age[kind]]
        return odds

    for step in range(tries):
        one, other = step % len(drawn), int(random.random() * len(drawn))
        mine, theirs = drawn[one], drawn[other]
        if mine == theirs or (abs(one - other) == 1 and follows[max(one, other)]):
            continue
        if random.random() * around(one, mine) * around(other, theirs) < around(one, theirs) * around(other, mine):
            drawn[one], drawn[other] = theirs, mine

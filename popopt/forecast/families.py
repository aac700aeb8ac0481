"""What happens to a family when one of its members is born, moves, dies or leaves. A dependant is no adult."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.column_names import LINKS
from popopt.forecast.kin import FATHER, MOTHER, NOBODY, PARTNER, looked_up
from popopt.forecast.world import World

_ABROAD = -2  # the household of those who leave the population
_GENERATIONS = 3  # a dependant can be a parent too


def bear(world: World, mothers: np.ndarray, values: Mapping[str, Any], event: str) -> np.ndarray:
    """A child for each, whose father is her partner. Returns their rows."""
    names = [name for name in values if name not in LINKS]
    columns = {labels.column_name(world.persons, name, "the persons"): values[name] for name in names}
    if world.weight is not None:
        columns.setdefault(world.weight, world.persons[world.weight].to_numpy()[mothers])
    rows = world.add_persons(pd.DataFrame(columns, range(len(mothers))), world.home[mothers], "births", event)
    kin, newborn = world.kin, world.serial[rows]
    kin.links[MOTHER][newborn] = world.serial[mothers]
    kin.links[FATHER][newborn] = kin.of(PARTNER, world.serial[mothers])
    world.set_links(rows, values)
    return rows


def move(world: World, rows: np.ndarray, homes: np.ndarray, is_taking: np.ndarray | bool = False) -> np.ndarray:
    """Move persons with the dependants who follow them. Partners who lived together and no longer do have parted.

    Returns all who moved.
    """
    partners = world.at_home(PARTNER, rows)
    after = _homes_after(world, rows, homes, is_taking)
    moved, world.home = np.flatnonzero(after != world.home), after
    world.kin.part(world.serial[rows[(partners >= 0) & (after[partners] != after[rows])]])
    return moved


def with_dependants(world: World, rows: np.ndarray) -> np.ndarray:
    """Persons who leave the population, and the children who would have no parent at home without them."""
    return np.flatnonzero(_homes_after(world, rows, np.full(len(rows), _ABROAD), False) == _ABROAD)


def left_behind(world: World, rows: np.ndarray) -> np.ndarray:
    """The partners of these persons who are not among them."""
    partners = world.relative(PARTNER, rows)
    return np.setdiff1d(partners[partners >= 0], rows)


def _homes_after(world: World, rows: np.ndarray, homes: np.ndarray, is_taking: np.ndarray | bool) -> np.ndarray:
    """A dependant goes with a parent who leaves no other behind, and with one who ``is_taking`` the children.

    One with no parent at home goes with anyone who is taking the children.
    """
    after, takes = world.home.copy(), np.zeros(len(world.home) + 1, bool)
    if not len(rows):
        return after
    after[rows], takes[rows] = homes, is_taking
    members = np.setdiff1d(world.members(world.home[rows]), rows)
    dependants = members[~world.is_adult()[members]]
    before = world.home[dependants]
    parents = world.parents_at_home(dependants)

    taker = np.full(len(world.households), NOBODY)
    taker[world.home[takes[:-1]]] = np.flatnonzero(takes)
    mother, father = np.where((parents < 0).all(axis=0), taker[before], parents[0]), parents[1]
    for _ in range(_GENERATIONS):
        father_stays = looked_up(after, father) == before
        goes_with_father = (father >= 0) & ((mother < 0) | takes[father] | father_stays) & ~takes[mother]
        follows = np.where(goes_with_father, father, mother)
        after[dependants] = np.where(follows >= 0, after[follows], before)
    return after

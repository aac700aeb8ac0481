"""Find a home for children who have lost theirs: with kin first."""

from __future__ import annotations

import numpy as np
import pandas as pd

from popopt.errors import InputError
from popopt.forecast.families import move
from popopt.forecast.kin import NOBODY, PARTNER
from popopt.forecast.world import World

_PARENT, _AT_HOME, _GRANDPARENT, _SIBLING, _AUNT = range(5)  # the order in which they are asked


def bury(world: World, rows: np.ndarray, event: str, random: np.random.Generator) -> None:
    """Remove the dead. Their children who have no parent left at home go to kin, unless a step-parent keeps them."""
    is_dead = np.zeros(len(world.persons) + 1, bool)
    is_dead[rows] = True
    members = world.members(world.home[rows])
    children = members[~world.is_adult()[members] & ~is_dead[members]]
    parents = world.parents_at_home(children)
    is_orphan = is_dead[parents].any(axis=0) & (is_dead[parents] | (parents < 0)).all(axis=0)
    lost = parents.max(axis=0)[is_orphan]
    step_parent, orphans = world.at_home(PARTNER, lost), world.serial[children[is_orphan]]
    is_kept = (step_parent >= 0) & ~is_dead[step_parent]
    world.remove_persons(rows, "deaths", event)
    _to_kin(world, world.rows_of(orphans), random, is_kept)


def settle(world: World, random: np.random.Generator) -> None:
    """Move children who have no adult at home to kin, or else to a household of their zone. Dissolve the empty ones."""
    adults = world.count(world.is_adult())
    if len(children := np.flatnonzero(adults[world.home] == 0)):
        if not adults.any():
            raise InputError("children are left with no adult in the whole region. Check `adult`, and the rates.")
        on_their_own = children[(world.parents_at_home(children) < 0).all(axis=0)]
        _to_kin(world, on_their_own, random)
        _to_strangers(world, adults > 0, random)
    world.dissolve_empty_households()


def _to_kin(world: World, rows: np.ndarray, random: np.random.Generator, is_kept: np.ndarray | bool = False) -> None:
    """Each goes to a living parent. Those of one household who have none stay together, with the nearest kin of any."""
    if not len(rows):
        return
    offers = _kin_of(world, rows)
    is_parent = offers["rank"] == _PARENT
    offers["old"], offers["new"] = world.home[offers["child"]], world.home[offers["host"]]
    offers["rank"] = offers["rank"].mask(~is_parent & (offers["old"] == offers["new"]), _AT_HOME)
    zone = _zones(world)
    offers = offers.assign(is_far=zone[offers["old"]] != zone[offers["new"]], luck=random.random(len(offers)))
    offers = offers.sort_values(["rank", "is_far", "luck"])
    to_parent = offers[offers["rank"] == _PARENT].drop_duplicates("child").set_index("child")["new"]
    together = offers[~offers["child"].isin(to_parent.index)].drop_duplicates("old").set_index("old")["new"]
    homes = np.where(is_kept, NOBODY, together.reindex(world.home[rows], fill_value=NOBODY))
    homes = np.where(np.isin(rows, to_parent.index), to_parent.reindex(rows, fill_value=NOBODY), homes)
    world.log("taken in by kin", "persons", move(world, rows[homes >= 0], homes[homes >= 0]))


def _kin_of(world: World, rows: np.ndarray) -> pd.DataFrame:
    """Each ``child`` with each ``host``, who is a parent or adult kin, and that one's ``rank``."""
    kin, is_adult = world.kin, world.is_adult()
    parents = kin.parents_of(world.serial[rows])
    elders = np.vstack([parents, *kin.parents_of(parents)])
    child, is_parent = np.tile(rows, len(elders)), np.repeat(np.arange(len(elders)) < 2, len(rows))
    asked = pd.DataFrame({"child": child, "elder": elders.ravel(), "is_parent": is_parent})[elders.ravel() >= 0]
    living = asked.assign(host=world.rows_of(asked["elder"].to_numpy()))
    living = living[(living["host"] >= 0) & (living["is_parent"] | is_adult[living["host"]])]
    adults = np.flatnonzero(is_adult)
    theirs = kin.parents_of(world.serial[adults]).ravel()
    is_asked = np.isin(theirs, asked["elder"])
    offspring = asked.merge(pd.DataFrame({"host": np.tile(adults, 2)[is_asked], "elder": theirs[is_asked]}))
    return pd.concat(
        [
            living.assign(rank=np.where(living["is_parent"], _PARENT, _GRANDPARENT)),
            offspring.assign(rank=np.where(offspring["is_parent"], _SIBLING, _AUNT)),
        ],
        ignore_index=True,
    )


def _to_strangers(world: World, has_adults: np.ndarray, random: np.random.Generator) -> None:
    bereft, hosts = np.flatnonzero(~has_adults & (world.count() > 0)), np.flatnonzero(has_adults)
    if not len(bereft):
        return
    zone = _zones(world)
    hosts = hosts[np.argsort(zone[hosts], kind="stable")]
    low, high = (np.searchsorted(zone[hosts], zone[bereft], side) for side in ("left", "right"))
    low, high = np.where(high > low, low, 0), np.where(high > low, high, len(hosts))
    moved, new_home = world.members(bereft), np.arange(len(has_adults))
    new_home[bereft] = hosts[random.integers(low, high)]
    world.home = new_home[world.home]
    world.log("fostered", "persons", moved)


def _zones(world: World) -> np.ndarray:
    levels = world.places.levels
    return pd.factorize(world.households[levels[-1]])[0] if levels else np.zeros(len(world.households), int)

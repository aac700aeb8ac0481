"""A generated town: a full population, a sample of it, and totals counted from it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

AGE_EDGES, AGE_LABELS = [0, 18, 35, 65, 200], ["0-17", "18-34", "35-64", "65+"]


def population(zones: int = 24, mean_size: int = 250, seed: int = 1) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The zones, households and persons of a town whose zones differ in age and wealth."""
    random = np.random.default_rng(seed)
    number = np.arange(zones)
    areas = pd.DataFrame(
        {
            "district": np.where(number // 3 * 3 < zones / 2, "north", "south"),
            "tract": number // 3 + 1,
            "zone": number + 101,
        }
    )
    zone = np.repeat(number, np.ceil(random.gamma(4, mean_size / 4, zones)).astype(int))
    count, older, richer = len(zone), random.normal(0, 7, zones)[zone], random.normal(0, 0.25, zones)[zone]
    age = np.clip(random.normal(49 + older, 16), 19, 94).astype(int)
    couple = random.random(count) < np.where(age < 28, 0.35, 0.62)
    children = np.minimum(random.poisson(np.where((age > 24) & (age < 54), 0.4 + couple, 0)), 4)
    size = 1 + couple + children
    home = np.repeat(np.arange(count), size)
    member = np.arange(len(home)) - np.repeat(np.cumsum(size) - size, size) + 1
    partner, child = (member == 2) & couple[home], member > 1 + couple[home]
    partner_age = np.clip(age[home] + random.normal(0, 4, len(home)), 18, 99)
    child_age = random.random(len(home)) * np.minimum(age[home] - 19, 18)
    years = np.select([child, partner], [child_age, partner_age], age[home]).astype(int)
    male = np.where(child, random.random(len(home)) < 0.51, (random.random(count) < 0.5)[home] ^ partner)
    employed = random.random(len(home)) < np.select([years < 18, years < 65], [0, 0.78], 0.08)
    persons = pd.DataFrame({
        "id": home + 1, "member": member, "role": np.select([child, partner], ["child", "partner"], "head"),
        "age": years,
        "sex": np.where(male, "male", "female"), "employed": np.where(employed, "yes", "no"),
    })  # fmt: skip
    income = np.round((22_000 + 30_000 * np.bincount(home, employed)) * np.exp(random.normal(richer, 0.4)), -2)
    cars = random.binomial(2 + couple, np.clip(income / 160_000 + 0.1, 0, 0.8))
    households = (
        areas.take(zone)
        .reset_index(drop=True)
        .assign(id=np.arange(1, count + 1), size=size, income=income.astype(int), cars=cars)
    )
    return areas, households, persons


def totals(households: pd.DataFrame, persons: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The tables that a census would publish."""
    people = persons.merge(households[["id", "tract", "zone"]])
    by_size = pd.crosstab(households["zone"], np.minimum(households["size"], 4)).set_axis(["1", "2", "3", "4+"], axis=1)
    by_zone = by_size.add_prefix("size_").assign(households=by_size.sum(axis=1), persons=people.groupby("zone").size())
    ages = people.assign(age=pd.cut(people["age"], AGE_EDGES, right=False, labels=AGE_LABELS))
    by_tract = people["employed"].eq("yes").groupby(people["tract"]).sum().rename("workers")
    return {
        "zone_totals": by_zone.reset_index(),
        "age_by_sex": ages.groupby(["tract", "age", "sex"], observed=False).size().reset_index(name="persons"),
        "tract_totals": by_tract.reset_index(),
    }


def outlines(zones: pd.Series) -> dict:
    """As GeoJSON: the cells of a bent grid, three to a tract, with the first half in the north."""
    random, across = np.random.default_rng(3), 6
    x, y = np.meshgrid(np.arange(across + 1), -np.arange(len(zones) // across + 1))
    corners = np.dstack([x + 0.25 * np.sin(y), y + 0.3 * np.sin(x)]) + random.uniform(-0.22, 0.22, (*x.shape, 2))
    features = []
    for number, zone in enumerate(zones.tolist()):
        row, column = divmod(number, across)
        ring = corners[[row, row + 1, row + 1, row, row], [column, column, column + 1, column + 1, column]]
        shape = {"type": "Polygon", "coordinates": [(ring / 100).round(5).tolist()]}
        features.append({"type": "Feature", "properties": {"zone": zone}, "geometry": shape})
    return {"type": "FeatureCollection", "features": features}


def tables() -> dict[str, Any]:
    zones, households, persons = population()
    sample = households[np.random.default_rng(2).random(len(households)) < 0.15].assign(weight=6.67)
    return {
        "zones": zones,
        "outlines": outlines(zones["zone"]),
        "households": sample[["id", "district", "weight", "size", "income", "cars"]],
        "persons": persons[persons["id"].isin(sample["id"])],
        **totals(households, persons),
    }

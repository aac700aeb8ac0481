"""A generated nation whose one-way shares are those of Denmark in Rich (2018, tables 15 to 20). All else is made up."""

from __future__ import annotations

import numpy as np
import pandas as pd

from popopt.synthesis.table_fit import fit_table

# Per cent of persons, from the class 1 up (from 0 for income).
SHARES = {
    "age": [9.43, 8.66, 3.87, 8.37, 5.62, 34.68, 13.06, 9.32, 5.01, 1.99],
    "gender": [49.60, 50.40],
    "income": [18.55, 13.49, 25.22, 20.09, 12.78, 5.03, 2.09, 1.02, 0.56, 0.54, 0.62],
    "labour": [27.81, 6.94, 22.97, 18.12, 5.44, 10.09, 4.93, 3.70],
    "family": [18.04, 81.96],
    "children": [49.13, 15.56, 23.12, 12.19],
}
_LABOUR_BY_AGE = [
    [0, 0, 3, 0, 0, 7, 0, 0], [0, 0, 1, 0, 0, 0, 0, 0], [0, 0, 6, 0, 0, 0, 4, 0], [22, 6, 30, 0, 6, 4, 31, 1],
    [46, 10, 12, 0, 10, 5, 14, 3], [57, 13, 3, 3, 10, 7, 1, 6], [40, 11, 0, 26, 8, 7, 0, 8], [3, 3, 0, 88, 0, 1, 0, 5],
    [0, 0, 0, 99, 0, 0, 0, 1], [0, 0, 0, 1, 0, 0, 0, 0],
]  # fmt: skip
_TYPICAL_INCOME = [340, 220, 70, 170, 160, 100, 110, 330]  # thousands, by labour class


def _draw(random: np.random.Generator, weights: object) -> np.ndarray:
    running = np.cumsum(weights, axis=1)  # type: ignore[call-overload]
    return (running < random.random((len(running), 1)) * running[:, -1:]).sum(axis=1)


def households(count: int, seed: int) -> pd.DataFrame:
    """The persons of so many households."""
    random = np.random.default_rng(seed)
    children = random.choice(4, count, p=[0.695, 0.122, 0.131, 0.052])
    couple = random.random(count) < np.where(children, 0.8, 0.53)
    age = 4 + _draw(random, np.array([[10, 8, 25, 23, 18, 11, 5], [2, 7, 86, 5, 0, 0, 0]])[np.minimum(children, 1)])
    size = 1 + couple + children + ((children == 3) & (random.random(count) < 0.2))
    home = np.repeat(np.arange(count), size)
    member = np.arange(len(home)) - (np.cumsum(size) - size)[home]
    child, partner = member > couple[home], (member == 1) & couple[home]
    child_age = 1 + _draw(
        random, np.array([[1, 0, 0, 0], [9, 1, 0, 0], [36, 37, 16, 11], [2, 18, 25, 55]])[np.clip(age[home] - 4, 0, 3)]
    )
    ages = np.select(
        [child, partner],
        [child_age, np.clip(age[home] + random.choice([-1, 0, 1], len(home), p=[0.1, 0.82, 0.08]), 4, 10)],
        age[home],
    )
    other_gender = partner & (random.random(len(home)) < 0.99)
    gender = np.where(child, random.integers(0, 2, len(home)), random.integers(0, 2, count)[home] ^ other_gender)
    labour = _draw(random, np.array(_LABOUR_BY_AGE)[ages - 1])
    money = (
        np.array(_TYPICAL_INCOME)[labour]
        * np.exp(random.normal(0, 0.25, count)[home] + random.normal(0, 0.4, len(home)))
        * ((ages > 2) & ((ages > 4) | (random.random(len(home)) > 0.1)))  # some of the young earn nothing
    )
    return pd.DataFrame({
        "household": home + 1, "head": (~child).astype(int), "age": ages, "gender": gender + 1,
        "income": np.digitize(money, [1e-9, 100, 200, 300, 400, 500, 600, 700, 800, 1000]), "labour": labour + 1,
        "family": 1 + (couple[home] | child), "children": children[home] + 1,
    })  # fmt: skip


def with_shares(table: pd.DataFrame, persons: float) -> pd.DataFrame:
    margins = [
        pd.Series(
            np.multiply(shares, persons / sum(shares)), pd.Index(np.arange(len(shares)) + (name != "income"), name=name)
        )
        for name, shares in SHARES.items()
    ]
    return fit_table(table, margins).table


def tables() -> dict[str, pd.DataFrame]:
    random = np.random.default_rng(7)
    zones = pd.DataFrame({"municipality": np.repeat([101, 102, 103], 4), "zone": np.arange(1, 13)})
    people = households(14_000, 1)
    people["zone"] = (
        random.choice(11, 14_000, p=random.dirichlet(np.full(11, 8)))[people["household"] - 1] + 1
    )  # zone 12 is not built yet
    counts = people.groupby(["zone", *SHARES]).size().reset_index(name="persons")
    start = with_shares(counts, 30_000).round(3)
    located, result = start.merge(zones), {"zones": zones, "start": start, "household_sample": households(4_000, 2)}
    for name in ("gender", "income", "labour", "family"):
        target = located.groupby(["municipality", "age", name], as_index=False)["persons"].sum()
        # A later year, in tables from several sources that do not quite agree.
        result[f"age_{name}"] = target.assign(
            persons=np.round(target["persons"] * 1.04 * random.normal(1, 0.01, len(target)))
        )
    result["zone_totals"] = pd.DataFrame({"zone": [2, 5, 12], "persons": [3000, -1, 800]})
    return result

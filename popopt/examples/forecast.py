"""The generated town, with more attributes and later totals. Its rates are illustrative, not estimated."""

from __future__ import annotations

import numpy as np
import pandas as pd

from popopt.examples import town


def with_life(households: pd.DataFrame, persons: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The columns that the evolution's models change."""
    random, age = np.random.default_rng(3), persons["age"]
    occupation = np.where(
        persons["employed"] == "yes",
        random.choice(["services", "industry", "professions"], len(age), p=[0.5, 0.2, 0.3]),
        "none",
    )
    partnered = persons["role"].eq("partner").groupby(persons["id"]).transform("any") & persons["role"].ne("child")
    persons = persons.drop(columns="member").assign(
        partnered=partnered.astype(int),
        in_school=age.between(6, 17).astype(int),
        schooling=np.clip(age - 6, 0, random.integers(10, 18, len(age))),
        occupation=occupation,
        wage=pd.Series(occupation, persons.index).map(
            {"none": 0.0, "services": 30_000.0, "industry": 36_000.0, "professions": 52_000.0}
        ),
        licence=((age >= 18) & (random.random(len(age)) < 0.8)).astype(int),
        transit_pass=((age >= 12) & (random.random(len(age)) < 0.2)).astype(int),
    )
    return households.assign(
        bicycles=random.binomial(households["size"].clip(upper=3), 0.5),
        internet=random.binomial(1, 0.8, len(households)),
    ), persons


def tables() -> dict[str, pd.DataFrame]:
    made = town.tables()
    del made["outlines"]
    made["households"], made["persons"] = with_life(made["households"], made["persons"])
    totals, ages = made["zone_totals"], np.arange(0, 105, 5)
    for year, progress in ((2027, 0.4), (2030, 1)):
        growth = np.outer(np.where(totals["zone"] > 112, 1.10, 1.02), [1.06, 1, 0.97, 0.95]) ** progress
        sizes = (totals.filter(like="size_") * growth).round().astype(int)
        persons = np.round(sizes @ [1, 2, 3, 4.6]).astype(int)
        made[f"zone_totals_{year}"] = totals[["zone"]].join(sizes).assign(households=sizes.sum(axis=1), persons=persons)
    made["new_estate"] = pd.DataFrame({"zone": [105, 106], "households": [120, 60], "persons": [330, 150]})
    deaths = [
        pd.DataFrame({"sex": sex, "age_from": ages, "rate": np.round(level * np.exp(0.09 * (ages + 2)) + 2e-4, 5)})
        for sex, level in (("female", 2.4e-5), ("male", 3.6e-5))
    ]
    made["death_rates"] = pd.concat(deaths)
    made["birth_rates"] = pd.DataFrame({"age_from": [18, 25, 30, 35, 40], "rate": [0.035, 0.10, 0.125, 0.065, 0.012]})
    made["leaving_rates"] = pd.DataFrame(
        {"sex": ["female"] * 3 + ["male"] * 3, "age_from": [18, 21, 25] * 2, "rate": [0.2, 0.3, 0.35, 0.15, 0.25, 0.3]}
    )
    return made

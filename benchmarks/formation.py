"""Household formation: estimate the tables on half of the Vancouver survey, and rebuild the other half."""

import numpy as np
import pandas as pd
from harness import data, print_table

import popopt as po
from popopt import register

ATTRIBUTES = ["PAge", "PGender", "PEmp"]


def survey() -> pd.DataFrame:
    """The survey records no relationships. Its two oldest members of 19 or over are taken for a household's couple."""
    people = po.read_table(data() / "vancouver/data/seed_persons.csv").sort_values(
        ["hhID", "PAge"], ascending=[True, False], kind="stable"
    )
    rank = people.groupby("hhID").cumcount()
    adult = (rank == 0) | (people["PAge"] >= 4)
    couple = adult & (rank < 2) & (adult.groupby(people["hhID"]).transform("sum") >= 2)
    role = np.select([rank == 0, couple, adult], ["first_adult", "partner", "other_adult"], "child")
    columns = people[["hhID", "SUBREG_GRP", *ATTRIBUTES]].fillna(0).astype(int)
    return columns.assign(is_adult=adult, couple=couple, role=role)


def profile(persons: pd.DataFrame, home: str) -> pd.Series:
    """Per cent of households by their members, and by the gaps between those members' age classes."""
    homes = persons.groupby(home)
    weight = homes["weight"].mean() if "weight" in persons else pd.Series(1.0, homes.size().index)

    def ages(*roles: str):
        return persons[persons["role"].isin(roles)].groupby(home)["PAge"]

    def spread(own) -> pd.Series:
        return (own.max() - own.min())[own.size() >= 2]

    parents, children = ages("first_adult", "partner"), ages("child")
    count = children.size().reindex(weight.index, fill_value=0)
    measures = {
        "persons": homes.size().clip(upper=5),
        "adults": (homes.size() - count).clip(upper=4),
        "children": count.clip(upper=3),
        "partners' gap": spread(parents).clip(upper=3),
        "younger parent's gap to the eldest child": (parents.min() - children.max()).dropna().clip(2, 6),
        "siblings' gap": spread(children).clip(upper=3),
        "gap among all but the couple": spread(ages("child", "other_adult")).clip(upper=3),
    }
    shares = {name: weight.groupby(values).sum() for name, values in measures.items()}
    return pd.concat({name: 100 * share / share.sum() for name, share in shares.items()}).rename(index=int, level=1)


def rebuilt(seed: int) -> tuple[dict[str, pd.Series], dict[str, float]]:
    people = survey()
    ids = people["hhID"].unique()
    known = people["hhID"].isin(np.random.default_rng(seed).permutation(ids)[: len(ids) // 2])
    tables = register.HouseholdTables.estimate(people[known], "hhID", ATTRIBUTES, adult="is_adult", couple="couple")
    loose = people[~known].drop(columns=["hhID", "is_adult", "role"])
    counts = loose.value_counts(["SUBREG_GRP", *ATTRIBUTES])
    formed = {
        "sampling": register.sample_households(loose, tables, "SUBREG_GRP", seed=seed),
        "drawing": register.draw_households(loose, tables, "SUBREG_GRP", seed=seed),
        "matching": register.match_households(loose, tables, "SUBREG_GRP", seed=seed),
    }
    profiles, figures = {"real": profile(people[~known], "hhID")}, {}
    for name, result in formed.items():
        profiles[name] = profile(result.persons, "household_id")
        made = (
            result.persons.assign(weight=result.persons.get("weight", 1.0))
            .groupby(["SUBREG_GRP", *ATTRIBUTES])["weight"]
            .sum()
        )
        figures |= {
            f"{name}: miss on person cells": made.sub(counts, fill_value=0).abs().sum(),
            f"{name}: unmatched": len(result.unmatched),
        }
    return profiles, figures | {"persons": len(loose)}


if __name__ == "__main__":
    runs = [rebuilt(seed) for seed in range(5)]
    mean = sum(pd.DataFrame(profiles) for profiles, _ in runs) / len(runs)
    print_table(mean.round(1).reset_index(names=["Measure", "Class"]))
    print_table(
        pd.DataFrame([figures for _, figures in runs])
        .mean()
        .reset_index()
        .set_axis(["Figure", "Mean of 5 splits"], axis=1)
    )

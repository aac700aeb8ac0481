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
    head = (rank == 0) | ((rank == 1) & (people["PAge"] >= 4))
    couple = head.groupby(people["hhID"]).transform("sum") == 2
    role = np.select([rank == 0, head], ["first_adult", "partner"], "child")
    return people[["hhID", "SUBREG_GRP", *ATTRIBUTES]].fillna(0).astype(int).assign(head=head, couple=couple, role=role)


def profile(persons: pd.DataFrame, home: str) -> pd.Series:
    """Per cent of households by size and by children, and of couples by the gap between their age classes."""
    homes = persons.groupby(home)
    weight = homes["weight"].mean() if "weight" in persons else pd.Series(1.0, homes.size().index)
    adults = persons[persons["role"] != "child"].groupby(home)["PAge"]
    measures = {
        "persons": homes.size().clip(upper=5),
        "children": (homes.size() - adults.size()).clip(upper=3),
        "age gap": (adults.max() - adults.min())[adults.size() == 2].clip(upper=3),
    }
    shares = {name: weight.groupby(values).sum() for name, values in measures.items()}
    return pd.concat({name: 100 * share / share.sum() for name, share in shares.items()}).rename(index=int, level=1)


def rebuilt(seed: int) -> tuple[dict[str, pd.Series], dict[str, float]]:
    people = survey()
    ids = people["hhID"].unique()
    known = people["hhID"].isin(np.random.default_rng(seed).permutation(ids)[: len(ids) // 2])
    tables = register.HouseholdTables.estimate(people[known], "hhID", ATTRIBUTES, adult="head", couple="couple")
    loose = people[~known].drop(columns=["hhID", "head", "role"])
    counts = loose.value_counts(["SUBREG_GRP", *ATTRIBUTES])
    formed = {
        "sampling": register.sample_households(loose, tables, "SUBREG_GRP", seed=seed),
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

"""The Bay Area's real zones, controls and totals, as a PopulationSim project.

The agency publishes no sample. So each seed area gets households of the Vancouver survey, with generated incomes, and
some of those who live alone stand for group quarters. Controls that the files of totals lack are left out.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from harness import WORK, data
from regions import write_project

import popopt as po

NAPA = 7
HOMES, GROUP_QUARTERS = 2300, 60  # records in each seed area
YEARS = dict(enumerate([2, 9, 14, 17, 21, 29, 39, 49, 59, 69, 80]))  # for each of the survey's classes of age
DOLLARS = {1: 45_000, 2: 130_000, 3: 260_000}  # and of income
FILES = {"MAZ_NODE": "maz_marginals_hhgq", "TAZ_NODE": "taz_marginals_hhgq", "COUNTY": "county_marginals"}


def survey() -> tuple[pd.DataFrame, pd.DataFrame]:
    """In the agency's names."""
    homes, people = (po.read_table(data() / f"vancouver/data/seed_{name}.csv") for name in ("households", "persons"))
    persons = people[["hhID"]].assign(
        AGEP=people["PAge"].map(YEARS),
        employed=people["PEmp"].between(1, 2).fillna(False).astype(int),
        occupation=np.ceil(people["POcc"].fillna(0) / 2).astype(int),
    )
    together = persons.groupby("hhID")
    homes = homes.set_index("hhID")[["HHIncome", "HHweight"]].assign(
        NP=together.size(),
        hh_workers_from_esr=together["employed"].sum(),
        HUPAC=together["AGEP"].min().lt(18).map({True: 2, False: 4}),
    )
    return homes.reset_index(), persons


def sample(areas: np.ndarray) -> dict[str, pd.DataFrame]:
    random, (homes, persons) = np.random.default_rng(1), survey()
    chances = {0: homes["HHweight"] * homes["NP"] ** 0.5, 2: (homes["NP"] == 1) * 1.0}
    drawn = pd.concat(
        homes.sample(len(areas) * size, replace=True, weights=chances[kind], random_state=random).assign(
            PUMA=np.repeat(areas, size), hhgqtype=kind
        )
        for kind, size in ((0, HOMES), (2, GROUP_QUARTERS))
    )
    drawn["hh_id"] = drawn["unique_hh_id"] = np.arange(1, len(drawn) + 1)
    drawn["weight"] = np.ceil(random.gamma(4, 5, len(drawn)))
    drawn["hh_income_2023"] = np.rint(drawn["HHIncome"].map(DOLLARS) * random.lognormal(0, 0.6, len(drawn)))
    members = drawn[["hh_id", "hhID", "PUMA", "hhgqtype"]].merge(persons)
    return {"households": drawn.drop(columns=["hhID", "HHIncome", "HHweight"]), "persons": members.drop(columns="hhID")}


def project(county: int | None = None) -> Path:
    folder, agency = WORK / "bay" / {None: "bay", NAPA: "napa"}[county], data() / "agency_configs/mtc"
    if (folder / "configs/settings.yaml").exists():
        return folder
    zones = pd.read_csv(agency / "data/geo_cross_walk_tm2_maz.csv", usecols=["PUMA", *FILES])
    if county is not None:
        zones = zones[zones["COUNTY"] == county]
    tables = sample(zones["PUMA"].unique()) | {"geo_cross_walk": zones}
    published = set()
    for level, name in FILES.items():
        totals = pd.read_csv(agency / f"data/{name}.csv").astype(int)
        tables[f"{level}_control_data"] = totals[totals[level].isin(zones[level])]
        published |= set(totals)
    controls = pd.read_csv(agency / "configs/controls.csv")
    write_project(
        folder,
        tables,
        controls[controls["control_field"].isin(published)],
        geographies=["COUNTY", "PUMA", "TAZ_NODE", "MAZ_NODE"],
        total_hh_control="numhh_gq",
        max_expansion_factor=50,
        columns=(
            ["NP", "hhgqtype", "hh_workers_from_esr", "HUPAC", "hh_income_2023"],
            ["AGEP", "employed", "occupation"],
        ),
    )
    return folder

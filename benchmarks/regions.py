"""Regions whose true population is known, as PopulationSim projects.

Real households of the Vancouver survey are drawn into zones whose mix differs at random by seed area, tract and zone.
Controls are counted at three levels: 20 by zone, 7 by tract and 10 for the region. `children` is never controlled.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from harness import WORK, data

import popopt as po

HOME = {"HHSize": "size_class", "HHIncome": "income", "HHDwelling": "dwelling", "HHChildren": "children"}
PERSON = {"PAge": "age", "PGender": "sex", "PEmp": "work", "POcc": "job", "PComm": "commute"}
# Level, table, column, importance and categories.
VARIABLES = [
    ("ZONE", "households", "size_class", 5000, range(1, 5)), ("ZONE", "households", "income", 1000, range(1, 4)),
    ("ZONE", "households", "dwelling", 1000, range(1, 3)), ("ZONE", "persons", "age", 1000, range(8)),
    ("ZONE", "persons", "sex", 1000, range(1, 3)), ("TRACT", "persons", "work", 1000, range(1, 4)),
    ("TRACT", "persons", "commute", 500, range(1, 5)), ("REGION", "persons", "job", 500, range(1, 11)),
]  # fmt: skip


def survey() -> tuple[pd.DataFrame, pd.DataFrame]:
    homes, people = (po.read_table(data() / f"vancouver/data/seed_{name}.csv") for name in ("households", "persons"))
    people = people.assign(
        source=pd.Index(homes["hhID"]).get_indexer(people["hhID"]),
        PAge=np.digitize(people["PAge"], [1, 4, 5, 6, 7, 8, 9]),
        PComm=people["PComm"].map({"active": 1, "auto": 2, "transit": 3, "workFromHome": 4, "other": 5}),
    )
    return homes.rename(columns=HOME)[list(HOME.values())], people.rename(columns=PERSON)[
        ["source", "per_num", *PERSON.values()]
    ].fillna(0).astype(int)


@dataclass(frozen=True)
class Region:
    areas: int
    tracts: int = 29  # in each seed area, of about 1,629 households each
    zones: int = 3  # in each tract
    rate: float = 0.084
    noise: float = 0.0
    seed: int = 1
    stale: float = 0.0  # the spread of the log of each tract's growth since all tables but the households' total

    @property
    def folder(self) -> Path:
        return WORK / "regions" / "_".join(map(str, vars(self).values()))

    def truth(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self._with_attributes(pd.read_parquet(self.project() / "truth.parquet"), *survey())

    @staticmethod
    def _with_attributes(
        drawn: pd.DataFrame, homes: pd.DataFrame, people: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        persons = drawn[["hh_id", "source"]].merge(people).drop(columns="source")
        return drawn.join(homes, on="source").drop(columns="source").assign(weight=1.0), persons

    def project(self) -> Path:
        if not (self.folder / "truth.parquet").exists():
            self._write()
        return self.folder

    def _write(self) -> None:
        random, (homes, people) = np.random.default_rng(self.seed), survey()
        controls, counts = [("num_hh", "ZONE", "households", 10**9, "households.weight > 0")], [np.ones(len(homes))]
        for level, table, column, importance, values in VARIABLES:
            for value in values:
                controls.append((f"{column}_{value}", level, table, importance, f"{table}.{column} == {value}"))
                counts.append(
                    homes[column] == value
                    if table == "households"
                    else np.bincount(people["source"], people[column] == value, len(homes))
                )
        spec = pd.DataFrame(controls, columns=["target", "geography", "seed_table", "importance", "expression"])
        counts = np.column_stack(counts).astype(float)
        number = np.arange(self.areas * self.tracts * self.zones)
        zones = pd.DataFrame(
            {"REGION": 1, "PUMA": number // (self.tracts * self.zones), "TRACT": number // self.zones, "ZONE": number}
        )
        traits = np.column_stack([counts[:, 1:] > 0, homes["children"]]).astype(float)
        taste = np.zeros((len(zones), traits.shape[1]))
        for level, spread in {"PUMA": 0.15, "TRACT": 0.2, "ZONE": 0.2}.items():
            taste += spread * random.standard_normal((zones[level].nunique(), traits.shape[1]))[zones[level]]
        sizes, chosen = np.rint(random.gamma(3, 543 / self.zones, len(zones))).astype(int), []
        for own, size in zip(taste, sizes, strict=True):
            running = np.cumsum(np.exp(traits @ own))
            chosen.append(np.searchsorted(running, random.random(size) * running[-1]))
        totals = pd.DataFrame([counts[rows].sum(axis=0) for rows in chosen], columns=spec["target"])
        drawn = (
            zones[["PUMA", "ZONE"]]
            .take(np.repeat(number, sizes))
            .assign(hh_id=np.arange(1, sizes.sum() + 1), source=np.concatenate(chosen))
        )
        sample, members = self._with_attributes(
            drawn[random.random(len(drawn)) < self.rate].drop(columns="ZONE"), homes, people
        )
        tables = {"households": sample.assign(weight=1 / self.rate), "persons": members, "geo_cross_walk": zones}
        if self.stale:
            growth = np.exp(self.stale * random.standard_normal(zones["TRACT"].nunique()))[zones["TRACT"]]
            totals = totals.div(growth, axis=0).assign(num_hh=totals["num_hh"])
        for level, names in spec.groupby("geography")["target"]:
            exact = totals[names].groupby(zones[level]).sum()
            noisy = (exact * (1 + self.noise * (exact.columns != "num_hh") * random.standard_normal(exact.shape))).clip(
                lower=0
            )
            tables[f"{level}_control_data"] = noisy.round().astype(int).reset_index()
        write_project(
            self.folder,
            tables,
            spec.assign(control_field=spec["target"]),
            geographies=["REGION", "PUMA", "TRACT", "ZONE"],
            total_hh_control="num_hh",
            max_expansion_factor=30,
            columns=(list(HOME.values()), ["per_num", *PERSON.values()]),
        )
        drawn.to_parquet(self.folder / "truth.parquet", index=False)


def write_project(
    folder: Path, tables: dict[str, pd.DataFrame], controls: pd.DataFrame, columns: tuple[list, list], **own
) -> None:
    """``columns`` are those to write of households and persons. The switches are those of PopulationSim's calm."""
    for name in ("data", "configs"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        table.to_csv(folder / f"data/{name}.csv", index=False)
    controls.to_csv(folder / "configs/controls.csv", index=False)
    steps = [
        "input_pre_processor", "setup_data_structures", "initial_seed_balancing", "meta_control_factoring",
        "final_seed_balancing", "integerize_final_seed_weights",
        *(f"sub_balancing.geography={level}" for level in own["geographies"][2:]),
        "expand_households", "write_tables", "write_synthetic_population",
    ]  # fmt: skip
    calm = yaml.safe_load((data() / "calm/configs/settings.yaml").read_text())
    settings = {key: value for key, value in calm.items() if key.isupper()} | {
        "seed_geography": "PUMA",
        "household_id_col": "hh_id",
        "household_weight_col": "weight",
        "input_table_list": [
            {"tablename": t, "filename": f"{t}.csv"} | ({"index_col": "hh_id"} if t == "households" else {})
            for t in tables
        ],
        "output_tables": {"action": "include", "tables": ["expanded_household_ids"]},
        "output_synthetic_population": {
            "household_id": "household_id",
            "households": {"filename": "synthetic_households.csv", "columns": columns[0]},
            "persons": {"filename": "synthetic_persons.csv", "columns": columns[1]},
        },
        "models": steps,
    }
    (folder / "configs/settings.yaml").write_text(yaml.safe_dump(settings | own))

"""The study's cases, as PopulationSim projects whose truth is real."""

import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from harness import WORK, data
from regions import HOME, PERSON, write_project

import popopt as po

LEVELS = ["REGION", "PUMA", "ZONE"]
TOTAL = "num_hh"


def _controls(rows: list[tuple[str, int, str]]) -> pd.DataFrame:
    """From the table, importance and condition of each control but the households' total."""
    named = [(f"c{number}", *row) for number, row in enumerate(rows)]
    listed = [(TOTAL, "households", 10**9, "households.weight > 0"), *named]
    table = pd.DataFrame(listed, columns=["target", "seed_table", "importance", "expression"])
    return table.assign(geography="ZONE", control_field=table["target"])


def _counted(controls: pd.DataFrame, homes: pd.DataFrame, people: pd.DataFrame) -> pd.DataFrame:
    """The controls' totals by zone."""
    tables = {"households": homes, "persons": people.merge(homes[["hh_id", "ZONE"]])}
    totals = {}
    for control in controls.itertuples():
        table = tables[control.seed_table]
        is_counted = table.eval(control.expression.replace(f"{control.seed_table}.", ""))
        totals[control.target] = is_counted.groupby(table["ZONE"]).sum()
    return pd.DataFrame(totals)


def _write(
    folder: Path,
    sample: pd.DataFrame,
    people: pd.DataFrame,
    controls: pd.DataFrame,
    totals: dict,
    zones: pd.DataFrame,
    **switches,
) -> Path:
    tables = {
        "households": sample,
        "persons": people.merge(sample[["hh_id", "PUMA"]]),
        "geo_cross_walk": zones,
        **{f"{level}_control_data": own.rename_axis(level).reset_index() for level, own in totals.items()},
    }
    settings = {"geographies": list(zones), "total_hh_control": TOTAL, "max_expansion_factor": 30}
    write_project(folder, tables, controls, columns=([], []), **settings, **switches)
    return folder


def _zones(homes: pd.DataFrame) -> pd.DataFrame:
    return homes.assign(REGION=1)[LEVELS].drop_duplicates().sort_values("ZONE")


@dataclass(frozen=True)
class Survey:
    """The 27,980 households of the Vancouver survey, where they live: 52 zones in 4 seed areas."""

    rate: float
    seed: int
    noise: float = 0.0
    stale: float = 0.0  # the spread of the log of each zone's growth since all tables but the households' total
    attributes = (*HOME.values(), *PERSON.values())

    def truth(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        homes, people = (pd.read_csv(data() / f"vancouver/data/seed_{name}.csv") for name in ("households", "persons"))
        area = homes["SUBREGCluster"]
        homes = homes.assign(hh_id=homes["hhID"], PUMA=area, ZONE=100 * area + homes["SUBREG_GRP"], weight=1.0)
        people = people.assign(hh_id=people["hhID"], PComm=pd.factorize(people["PComm"], sort=True)[0])
        return (
            homes.rename(columns=HOME)[["hh_id", "PUMA", "ZONE", "weight", *HOME.values()]],
            people.rename(columns=PERSON)[["hh_id", "per_num", *PERSON.values()]].fillna(0).astype(int),
        )

    def project(self) -> Path:
        homes, people = self.truth()
        ages = [(0, 0), (1, 3), (4, 4), (5, 5), (6, 6), (7, 7), (8, 8), (9, 10)]
        controls = _controls([
            *(("households", 5000, f"households.size_class == {size}") for size in (1, 2, 3, 4)),
            *(("households", 1000, f"households.income == {income}") for income in (1, 2, 3)),
            *(("households", 1000, f"households.dwelling == {kind}") for kind in (1, 2)),
            *(("persons", 1000, f"(persons.age >= {low}) & (persons.age <= {high})") for low, high in ages),
            *(("persons", 1000, f"persons.sex == {sex}") for sex in (1, 2)),
        ])  # fmt: skip
        random = np.random.default_rng(self.seed)
        sample = homes[random.random(len(homes)) < self.rate].drop(columns="ZONE").assign(weight=1 / self.rate)
        exact = _counted(controls, homes, people)
        growth = np.exp(self.stale * random.standard_normal((len(exact), 1)))
        published = (exact / growth * (1 + self.noise * random.standard_normal(exact.shape))).clip(lower=0)
        totals = published.round().astype(int).assign(**{TOTAL: exact[TOTAL]})
        folder = WORK / "study" / "_".join(map(str, ["survey", *vars(self).values()]))
        return _write(folder, sample, people, controls, {"ZONE": totals}, _zones(homes))


@dataclass(frozen=True)
class BackCast:
    """The District of Columbia's ACS households of 2019 are the truth, and those of an earlier year the sample."""

    year: int
    attributes = ("persons", "tenure", "cars", "income", "building", "kind", "bedrooms", "children")

    @staticmethod
    def _households(year: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        with zipfile.ZipFile(data() / "census/formats/pums_zip/csv_hdc.zip") as archive:
            raw = pd.read_csv(archive.open("psam_h11.csv"), dtype={"SERIALNO": str}, low_memory=False)
        raw = raw[raw["SERIALNO"].str.startswith(str(year)) & raw["TEN"].notna()]
        homes = pd.DataFrame({
            "hh_id": raw.index + 1, "PUMA": raw["PUMA"], "ZONE": raw["PUMA"], "weight": 1,
            "persons": raw["NP"].clip(upper=4), "tenure": raw["TEN"] > 2, "cars": raw["VEH"].clip(upper=2),
            "income": np.digitize(raw["HINCP"] * raw["ADJINC"] / 1e6, [35_000, 75_000, 150_000]),
            "building": np.digitize(raw["BLD"], [3, 4, 8]), "kind": np.digitize(raw["HHT"], [2, 4]),
            "bedrooms": raw["BDSP"].clip(1, 4), "children": raw["R18"],
        }).astype(int)  # fmt: skip
        return homes, homes.loc[homes.index.repeat(homes["persons"]), ["hh_id"]]

    def truth(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self._households(2019)

    def project(self) -> Path:
        homes, people = self.truth()
        controls = _controls([
            ("households", 1000, f"households.{name} == {value}")
            for name in ("persons", "tenure", "income")
            for value in sorted(homes[name].unique())
        ])  # fmt: skip
        sample, members = self._households(self.year)
        totals = {"ZONE": _counted(controls, homes, people)}
        folder = WORK / "study" / f"back_cast_{self.year}"
        return _write(folder, sample.drop(columns="ZONE"), members, controls, totals, _zones(homes))


@dataclass(frozen=True)
class Knox:
    """A PUMA of Knox County with its published tables by block group, less one theme. A second PUMA can lend."""

    theme: str
    PUMA = 4701602
    THEMES = {  # noqa: RUF012
        "work": ("male_hours", "female_hours", "emp_stat", "sexcw"), "occupation": ("sexocc", "sexnaics"),
        "schooling": ("sch_", "grade_"), "commuting": ("cmt_mins", "travel_", "veh_occ"), "vehicles": ("txv",),
    }  # fmt: skip

    @staticmethod
    def read(name: str) -> pd.DataFrame:
        """A table of both PUMAs, with names that expressions can hold."""
        parts = {puma: pd.read_csv(data() / f"knox/{name}_{puma}.csv.gz") for puma in (4701601, 4701602)}
        table = pd.concat(parts, names=["PUMA", None]).copy().reset_index("PUMA").reset_index(drop=True)
        return table.rename(columns=lambda column: column.replace(".", "_"))

    def published(self, name: str = "cg2") -> pd.DataFrame:
        """The estimates by block group, or with ``sg2`` their standard errors. Those of tracts are their sums."""
        table = self.read(name)
        return table[table["PUMA"] == self.PUMA].set_index("GEOID").drop(columns="PUMA").rename_axis("ZONE")

    def incidence(self) -> pd.DataFrame:
        table = self.read("cind").drop(columns="SERIALNO")
        return table.assign(hh_id=table.index + 1, weight=self.read("wt").iloc[:, -1])

    @property
    def left_out(self) -> list[str]:
        return [name for name in self.read("cg1") if name.startswith(self.THEMES[self.theme])]

    def project(self) -> Path:
        sample = self.incidence().drop(columns=self.left_out)
        totals = self.published().drop(columns=self.left_out)
        # PopulationSim lets a household count at most once, so its figures go on one row of the persons.
        controls = _controls([("persons", 1000, f"persons.{name}") for name in totals])
        units = totals["housing_units"] + totals["group_quarters_pop"]
        totals = pd.concat([units, totals], axis=1).set_axis(controls["target"], axis=1).copy()
        zones = pd.DataFrame({"REGION": 1, "PUMA": self.PUMA, "ZONE": totals.index})
        folder = WORK / "study" / f"knox_{self.theme.replace(' ', '_')}"
        homes, people = sample[["hh_id", "PUMA", "weight"]], sample.drop(columns=["PUMA", "weight"])
        # PopulationSim's grouping cuts the incidence to whole numbers, and then fails on these fractions.
        switches = {"GROUP_BY_INCIDENCE_SIGNATURE": False}
        return _write(folder, homes, people, controls, {"ZONE": totals}, zones, **switches)

    def with_standard_errors(self, problem: po.Problem) -> po.Problem:
        errors = self.published("sg2").drop(columns=self.left_out)
        total, *tables = problem.targets
        tables = [target.replace(standard_error=errors[name]) for target, name in zip(tables, errors, strict=True)]
        return problem.replace(targets=[total, *tables])

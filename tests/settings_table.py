"""A row for each key of the project file and each flag: a change, and what each command must make of it.

Each row has the keys to set ``before`` (so that the key can matter) and ``after``. A path such as ``targets.1.hard``
sets one key. A key takes EFFECT where the files that a command writes change with it.
"""

import json
import zipfile
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from popopt import register
from popopt.examples import town

EFFECT, WARNED, REFUSED = "takes effect", "is warned of", "is refused"
REPLACED = "is replaced by the command's own input"
STUDIES = ("compare", "tradeoff", "validate", "noise")


@dataclass
class Row:
    after: dict
    before: dict = field(default_factory=dict)
    expected: dict = field(default_factory=dict)  # by command; EFFECT for those that are not listed
    word: str = ""  # that a warning or a refusal must name; by default the key
    flags: tuple = ()  # of `run`, before and after

    @property
    def is_about_the_method(self):
        return bool({"method", "divergence"} & {*self.before, *self.after})


def write_inputs(folder):
    zones, homes, people = town.population(zones=6, mean_size=30, seed=3)
    random = np.random.default_rng(0)
    homes = homes.assign(region=homes["district"], kind=np.where(homes["zone"] % 2, "odd", "even"))
    sample = homes[random.random(len(homes)) < 0.4].drop(columns=["zone", "tract"])
    sample = sample.assign(weight=random.uniform(1, 4, len(sample)).round(1), code=sample["id"] + 1000)
    people = people.assign(spouse=np.where(people["role"] == "partner", 1, 0))
    members = people[people["id"].isin(sample["id"])]
    totals = pd.DataFrame({
        "households": homes.groupby("zone").size(),
        "persons": people.merge(homes).groupby("zone").size(),
        "small": homes[homes["size"] < 3].groupby("zone").size(),
        "large": homes[homes["size"] >= 3].groupby("zone").size() + 1,
        "some": random.integers(3, 9, 6),
        "more": random.integers(3, 9, 6) * 3,
    }).reset_index()  # fmt: skip
    other_totals = totals.assign(persons=totals["persons"] - 5, some=totals["more"])
    tables = {
        "households": sample,
        "fewer_households": sample[3:],
        "persons": members,
        "older_persons": members.assign(age=members["age"] + 9),
        "linked_persons": members.assign(home=np.roll(members["id"], 3)),
        "zones": zones.assign(kind=np.where(zones["zone"] % 2, "odd", "even"), side=zones["district"][::-1].to_numpy()),
        "other_zones": zones.assign(district=zones["district"][::-1].to_numpy()),
        "totals": totals,
        "other_totals": other_totals,
        "unnamed_totals": totals.rename(columns={"persons": "people"}),
        "base": pd.DataFrame(
            {"id": sample["id"], "odd": 1, "even": sample["size"], "north": sample["size"], "south": 1}
        ),
        "other_base": pd.DataFrame({"id": sample["id"], "odd": sample["size"], "even": 1}),
        "all_households": homes,
        "other_households": homes.assign(cars=np.roll(homes["cars"], 1), key=homes["id"]),
        "all_persons": people,
        "other_persons": people.assign(sex=np.roll(people["sex"], 1), number=range(1, len(people) + 1)),
    }
    (folder / "elsewhere").mkdir()
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
        (other_totals if name == "totals" else table).to_csv(folder / f"elsewhere/{name}.csv", index=False)
    text = totals.to_csv(index=False)
    (folder / "czech.csv").write_text(text.replace("persons", "lidé_č"), "cp1250")
    (folder / "tildes.csv").write_text(text.replace(",", "~"))
    (folder / "titled.csv").write_text("a,b,c,d,e,f,g\n" + text)
    (folder / "starred.csv").write_text(totals.astype(str).assign(persons=["?", *totals["persons"][1:]]).to_csv())
    (folder / "commas.csv").write_text("zone;persons\n" + "".join(f"{zone};60,500\n" for zone in totals["zone"]))
    (folder / "headed.csv").write_text(
        "zone,size,size\n,1,2\n" + totals[["zone", "some", "more"]].to_csv(header=False, index=False)
    )
    sample.drop(columns="id").to_csv(folder / "unnumbered.csv", index=False)
    with zipfile.ZipFile(folder / "two.zip", "w") as archive:
        archive.writestr("a.csv", text)
        archive.writestr("b.csv", other_totals.to_csv(index=False))
    (folder / "hashed.csv").write_text(text.replace("\n103,", "\n#103,"))
    (folder / "noted.csv").write_text(text + "Source: a survey\n")
    (folder / "zones.geojson").write_text(json.dumps(town.outlines(zones["zone"])))
    years = pd.concat([totals.assign(year=2020), other_totals.assign(year=2030)])
    years.to_csv(folder / "years.csv", index=False)
    totals.assign(zone="Z" + totals["zone"].astype(str)).to_csv(folder / "prefixed.csv", index=False)
    sample.assign(fee=np.where(sample["cars"], "1,200", "950")).to_csv(folder / "fees.csv", index=False)
    (folder / "dotted.csv").write_text("zone;persons;key\n" + "".join(f"{zone};60;1.234\n" for zone in totals["zone"]))
    with pd.ExcelWriter(folder / "book.xlsx") as book:
        totals.to_excel(book, sheet_name="old", index=False)
        other_totals.to_excel(book, sheet_name="new", index=False)
    write_register_inputs(folder)


def write_register_inputs(folder):
    random = np.random.default_rng(1)
    cells = pd.MultiIndex.from_product(
        [[1, 2, 3], [0, 1, 2], [1, 2], [0, 1]], names=["zone", "age", "family", "income"]
    )
    start = cells.to_frame(index=False).assign(persons=random.uniform(2, 9, len(cells)).round(1))
    homes = pd.DataFrame({"home": np.repeat(np.arange(40), 3), "age": np.tile([1, 2, 0], 40), "family": 2})
    homes = homes[random.random(len(homes)) < 0.75].reset_index(drop=True)
    homes = homes.assign(income=random.integers(0, 2, len(homes)), street=homes.index // 4)
    homes["family"] = np.where(homes["age"].gt(0).groupby(homes["home"]).transform("sum") == 2, 2, 1)
    other_homes = homes.assign(age=np.roll(homes["age"], 1))
    tables = {
        "start": start,
        "other_start": start.assign(persons=start["persons"][::-1].to_numpy()),
        "places": pd.DataFrame({"town": "A", "zone": [1, 2, 3]}),
        "more_places": pd.DataFrame({"town": "A", "zone": [1, 2, 3, 4]}),
        "ages": pd.DataFrame({"town": "A", "age": [0, 1, 2], "persons": [50, 90, 70]}),
        "incomes": pd.DataFrame({"town": "A", "income": [0, 1], "persons": [120, 90]}),
        "zone_totals": pd.DataFrame({"zone": [1, 2, 3], "persons": [50, 90, 100]}),
        "other_zone_totals": pd.DataFrame({"zone": [1, 2, 3], "persons": [90, 50, 70]}),
        "homes": homes,
        "other_homes": other_homes,
    }
    for prefix, sample in (("", homes), ("other_", other_homes)):
        known = register.HouseholdTables.estimate(
            sample, "home", ["age", "income"], adult="age > 0", couple="family == 2"
        )
        tables |= {prefix + name: getattr(known, name) for name in ("adult", "spouse", "children", "child")}
    tables["other_adult"] = tables["adult"].assign(adult=1 - tables["adult"]["adult"])
    tables["other_child"] = tables["child"].assign(child_income=0)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
        (tables["other_start"] if name == "start" else table).to_csv(folder / f"elsewhere/{name}.csv", index=False)


PROJECT = {
    "version": 1,
    "sample": {"households": "households.csv", "persons": "persons.csv", "id": "id", "seed_area": "district"},
    "geography": {"crosswalk": "zones.csv", "levels": ["district", "zone"]},
    "targets": [
        {"name": "households", "level": "zone", "file": "totals.csv", "column": "households"},
        {"name": "persons", "level": "zone", "of": "persons", "file": "totals.csv", "column": "persons"},
        {
            "name": "size",
            "level": "zone",
            "by": "size",
            "file": "totals.csv",
            "columns": ["small", "large"],
            "bins": {"size": {"small": [1, 3], "large": [3, None]}},
        },
        {"name": "children", "of": "persons", "where": "age < 18", "value": 85},
    ],
}
REGISTER = {
    "version": 1,
    "kind": "register",
    "start": "start.csv",
    "zones": {"file": "places.csv", "area": "town", "zone": "zone"},
    "targets": ["ages.csv", "incomes.csv"],
}


def everywhere(outcome, **others):
    return dict.fromkeys(("run", *STUDIES), outcome) | others


COUNTED = {"validate": REPLACED}  # it draws its own sample, and counts the values from the true population
UNROUNDED = {"tradeoff": WARNED}
LOSS = {"targets.1.loss": "squared", "targets.2.loss": "squared"}
ALL_SOFT = {f"targets.{number}.loss": "squared" for number in range(4)}
INTERVAL = {"targets.3.loss": "interval"}
PULLED = {"targets.3.value": 5}  # far from the sample, so that bounds bind
LINEAR = {"divergence": "none", "bounds.max_ratio": 3}
BASE = {"base": {"file": "base.csv", "by": "kind"}}
NO_BASE = {"validate": REFUSED}  # the true population has ids that the base lacks
NO_TRUTH = {"validate": REFUSED}  # it counts totals alone
RIVAL = {"targets.3": PROJECT["targets"][1] | {"name": "rival", "file": "other_totals.csv", "importance": 6}}
IMPORTANCE = RIVAL | {"targets.1.importance": {"column": "some"}}
MARGINS = {"targets.1.margin_of_error": {"column": "some"}}


def file_row(file, **option):
    """The persons' totals come from a file that only this option makes readable, or reads in another way."""
    return Row({"targets.1.file": {"file": file, **option}}, {"targets.1.file": file})


PROJECT_KEYS = {
    "Project.version": Row({"version": 2}, expected=everywhere(REFUSED)),
    "Project.description": Row({"description": "A town"}),
    "Project.data": Row({"data": "elsewhere"}, expected=COUNTED),
    "Project.kind": Row({"kind": "register"}, expected=everywhere(REFUSED), word="start"),
    "Project.sample": Row({"sample.households": "fewer_households.csv"}, expected=COUNTED),
    "Project.geography": Row({"geography": None}, expected=everywhere(REFUSED), word="no level"),
    "Project.targets": Row({"targets": PROJECT["targets"][:3]}),
    "Project.bounds": Row({"bounds": {"max_ratio": 1.6}}),
    "Project.divergence": Row({"divergence": "chi_square"}),
    "Project.integer": Row({"integer": True}, LINEAR, {"tradeoff": REFUSED}, "whole weights"),
    "Project.categories": Row({"categories": "size"}),
    "Project.base": Row(BASE, expected=NO_BASE),
    "Project.divergence_weights": Row({"divergence_weights": "income"}),
    "Project.scale_prior": Row({"scale_prior": False}, ALL_SOFT),
    "Project.borrow": Row(
        {"borrow": True},
        {"targets.3": {"level": "zone", "where": "region == 'north'", "file": "totals.csv", "column": "some"}},
        expected=COUNTED,
    ),
    "Project.pool": Row({"pool": 0.6}),
    "Project.prepare": Row({"prepare": ["harmonise"]}),
    "Project.method": Row({"method": "linear"}),
    "Project.solver": Row({"solver": "active-set"}, expected=everywhere(REFUSED, compare=EFFECT), word="active-set"),
    "Project.rounding": Row({"rounding": "trs"}, expected=UNROUNDED),
    "Project.seed": Row({"seed": 5}, expected=UNROUNDED),
    "Sample.households": Row({"sample.households": "fewer_households.csv"}, expected=COUNTED),
    "Sample.persons": Row({"sample.persons": "older_persons.csv"}, expected=COUNTED),
    "Sample.id": Row({"sample.id": "code"}, expected=everywhere(REFUSED), word="code"),
    "Sample.weight": Row({"sample.weight": "weight"}, expected=COUNTED),
    "Sample.seed_area": Row({"sample.seed_area": "kind"}),
    "Sample.group_quarters": Row({"sample.group_quarters": "cars == 2"}),
    "Sample.person_link": Row({"sample.person_link": "home"}, {"sample.persons": "linked_persons.csv"}, COUNTED),
    "Geography.crosswalk": Row({"geography.crosswalk": "other_zones.csv"}),
    "Geography.levels": Row({"geography.levels": ["district", "tract"]}, expected=everywhere(REFUSED), word="tract"),
    # Outlines show only in the report, which test_report.py looks at. Here each key is seen to be read.
    "Geography.outlines": Row({"geography.outlines": "zones.csv"}, expected=everywhere(REFUSED), word="GeoJSON"),
    **{
        f"Outlines.{key}": Row(
            {"geography.outlines": {"file": "zones.geojson", key: "absent"}}, {}, everywhere(REFUSED), "absent"
        )
        for key in ("file", "level", "id", "layer", "where")
    },
    "Geography.seed_level": Row({"geography.seed_level": "side"}),
    "Target.name": Row(
        {
            "targets.3.name": "persons",
            "targets.3.level": "zone",
            "targets.3.value": None,
            "targets.3.file": "totals.csv",
            "targets.3.column": "some",
        },
        expected=everywhere(REFUSED),
        word="persons",
    ),
    "Target.level": Row({"targets.1.level": "district"}, expected=everywhere(REFUSED), word="district"),
    "Target.of": Row({"targets.3.of": "households"}, {"targets.3.where": "cars == 0"}),
    "Target.by": Row({"targets.2.by": "cars"}, expected=everywhere(REFUSED), word="cars"),
    "Target.where": Row({"targets.3.where": "age < 12"}),
    "Target.sum": Row({"targets.3.sum": "age"}),
    "Target.bins": Row({"targets.2.bins": {"size": {"small": [1, 2], "large": [2, None]}}}),
    "Target.merge": Row(
        {"targets.2.merge": {"size": {"small": [1], "large": [2, 3, 4, 5, 6]}}}, {"targets.2.bins": {}}
    ),
    "Target.hard": Row({"targets.0.hard": False, "targets.0.importance": 0.1}, {"targets.0.importance": 0.1}),
    "Target.loss": Row(LOSS),
    "Target.importance": Row({"targets.1.importance": 50}, RIVAL),
    "Target.standard_error": Row({"targets.1.standard_error": 30}),
    "Target.mean": Row({"targets.3.mean": "age", "targets.3.value": 9}, {"targets.3.value": 9}, NO_TRUTH, "ratios"),
    "Target.median": Row({"targets.3.median": "age", "targets.3.value": 9}, {"targets.3.value": 9}, NO_TRUTH, "ratios"),
    "Target.quantile": Row({"targets.3.quantile": ["age", 0.3]}, {"targets.3.value": 9}, NO_TRUTH, "ratios"),
    "Target.share": Row({"targets.3.share": True}, {"targets.3.value": 0.3}, NO_TRUTH, "ratios"),
    "Target.percent": Row({"targets.3.percent": True}, {"targets.3.value": 30}, NO_TRUTH, "ratios"),
    "Target.per": Row({"targets.3.per": "households"}, {"targets.3.value": 0.6}, NO_TRUTH, "ratios"),
    "Target.relation": Row({"targets.3.relation": "at_least"}, PULLED, NO_TRUTH, "limits"),
    "Target.up_to": Row({"targets.3.up_to": 90}, PULLED, NO_TRUTH, "limits"),
    "Target.value": Row({"targets.3.value": 70}, expected=COUNTED),
    "Target.file": Row({"targets.1.file": "other_totals.csv"}, expected=COUNTED),
    "Target.column": Row({"targets.1.column": "more"}, expected=COUNTED),
    "Target.columns": Row({"targets.2.columns": {"large": "small", "small": "large"}}, expected=COUNTED),
    "Values.value": Row({"targets.1.importance": {"value": 50}}, RIVAL),
    "Values.file": Row({"targets.1.importance.file": "other_totals.csv"}, IMPORTANCE),
    "Values.column": Row({"targets.1.importance.column": "more"}, IMPORTANCE),
    "Values.columns": Row({"targets.2.importance": {"columns": {"some": "small", "more": "large"}}}),
    "Loss.kind": Row(
        {"targets.1.loss": {"kind": "squared", "weight": 0.1}}, {"targets.1.loss": {"kind": "absolute", "weight": 0.1}}
    ),
    "Loss.weight": Row({"targets.1.loss": {"kind": "squared", "weight": 0.01}}, LOSS),
    "Loss.threshold": Row(
        {"targets.3.loss": {"kind": "huber", "threshold": 0.1}}, PULLED | {"targets.3.loss": "huber"}
    ),
    "Loss.margin": Row({"targets.3.loss": {"kind": "interval", "margin": 40}}, INTERVAL),
    "Loss.share": Row({"targets.3.loss": {"kind": "interval", "share": 0.7}}, INTERVAL),
    "Bounds.min_ratio": Row({"bounds.min_ratio": 0.65}, PULLED),
    "Bounds.max_ratio": Row({"bounds.max_ratio": 1.5}, PULLED),
    "Bounds.min_weight": Row({"bounds.min_weight": 2}, PULLED),
    "Bounds.max_weight": Row({"bounds.max_weight": 3}, PULLED),
    "Divergence.kind": Row({"divergence": {"kind": "chi_square"}}),
    "Divergence.lower": Row({"divergence": {"kind": "logit", "lower": 0.5}}, {"divergence": "logit"}),
    "Divergence.upper": Row({"divergence": {"kind": "logit", "upper": 1.5}}, {"divergence": "logit"}),
    "Divergence.phi_min": Row(
        {"divergence": {"kind": "squared_shares", "phi_min": 0.03}}, {"divergence": "squared_shares"}
    ),
    "Divergence.phi_min_share": Row(
        {"divergence": {"kind": "squared_shares", "phi_min_share": 0.7}}, {"divergence": "squared_shares"}
    ),
    "Base.file": Row({"base.file": "other_base.csv"}, BASE, NO_BASE, "base"),
    "Base.by": Row({"base.by": "district"}, BASE, NO_BASE, "base"),
    "Named.name": Row({"method": {"name": "person_entropy"}}),
    "Named.options": Row({"method": {"name": "logit", "options": {"upper": 1.5}}}, {"method": "logit"}),
    "Named.options of a rounder": Row(
        {"rounding": {"name": "balanced", "options": {"effort": 0}}}, expected=UNROUNDED, word="rounding"
    ),
    "Named.options of a step": Row(
        {"prepare": [{"name": "soften", "options": {"softness": 0.5}}]}, {"prepare": ["soften"]}
    ),
    "Solver.name": Row({"solver": {"name": "highs"}}, expected=everywhere(REFUSED, compare=EFFECT), word="highs"),
    "Solver.tolerance": Row({"solver": {"tolerance": 0.5}}, ALL_SOFT),
    "Solver.max_iterations": Row({"solver": {"max_iterations": 1}}, expected=everywhere(REFUSED, compare=EFFECT)),
    "Solver.time_limit": Row({"solver": {"time_limit": 1e-9}}),
    "Solver.options": Row(
        {"solver": {"options": {"presolve": "off"}}}, expected=everywhere(WARNED), word="solver_options"
    ),
    "File.file": Row({"targets.1.file": {"file": "other_totals.csv"}}, expected=COUNTED),
    "File.encoding": Row(
        {"targets.1.file": {"file": "czech.csv", "encoding": "cp1250"}},
        {"targets.1.file": "czech.csv", "targets.1.column": "lidé_č"},
    ),
    "File.delimiter": file_row("tildes.csv", delimiter="~"),
    "File.decimal": file_row("commas.csv", decimal=","),
    "File.sheet": file_row("book.xlsx", sheet="new"),
    "File.skip_rows": file_row("titled.csv", skip_rows=1),
    "File.missing": file_row("starred.csv", missing=["?"]),
    "File.member": file_row("two.zip", member="b.csv"),
    "File.plain": Row(
        {"targets.1.file": {"file": "noted.csv", "plain": True}}, expected=everywhere(REFUSED), word="Source"
    ),
    "File.zero": file_row("starred.csv", zero=["?"]),
    "File.text": file_row("dotted.csv", text=["key"]),
    "File.where": file_row("years.csv", where="year == 2030"),
    "File.cut_prefix": file_row("prefixed.csv", cut_prefix={"zone": "Z"}),
    "File.comments": Row(
        {"targets.1.file": {"file": "hashed.csv", "comments": False}}, expected=everywhere(REFUSED), word="#1"
    ),
    "File.numbers": Row(
        {"sample.households": {"file": "fees.csv", "numbers": ["fee"]}},
        {"sample.households": "fees.csv"},
        dict.fromkeys(STUDIES, REPLACED),
    ),
    "Sample.person_number": Row({"sample.person_number": "sex"}, expected=dict.fromkeys(STUDIES, REPLACED)),
    "Sample.absent_labels": Row({"sample.absent_labels": ["femal"]}, {"targets.3.where": "sex == 'femal'"}),
    "Target.margin_of_error": Row({"targets.3.margin_of_error": 30}),
    "Margin.value": Row({"targets.3.margin_of_error": {"value": 30}}),
    "Margin.confidence": Row(
        {"targets.3.margin_of_error.confidence": 0.5}, PULLED | {"targets.3.margin_of_error.value": 3}
    ),
    "Margin.column": Row({"targets.1.margin_of_error.column": "more"}, MARGINS),
    "Margin.file": Row({"targets.1.margin_of_error.file": "other_totals.csv"}, MARGINS),
    "Margin.columns": Row({"targets.2.margin_of_error": {"columns": {"some": "small", "more": "large"}}}),
    "File.rename": file_row("unnamed_totals.csv", rename={"people": "persons"}),
    "File.header_rows": Row(
        {"targets.2.file.header_rows": 2},
        {"targets.2": {"level": "zone", "by": "size", "file": {"file": "headed.csv", "plain": True}}},
    ),
    "File.number_rows": Row(
        {"sample.households.number_rows": "id"},
        {"sample.households": {"file": "unnumbered.csv"}, "sample.persons": None, "targets": PROJECT["targets"][::2]},
    ),
}


def of_run(section, rows, before=None, flags=()):
    """Rows of a section that only `run` has a use for. The studies say so."""
    expected = dict.fromkeys(STUDIES, WARNED)
    return {
        key: Row(row.after, (before or {}) | row.before, expected | row.expected, section, flags or row.flags)
        for key, row in rows.items()
    }


THEIR_NAMES = ("--populationsim-names",)
THEIR_TABLES = {"output.populationsim.tables": ["crosswalk"]}
SCENARIO = {"scenarios": [{"name": "later", "targets": [{"name": "persons", "file": "other_totals.csv"}]}]}
DEMAND = {"demand": [{"name": "mode", "utilities": {"car": "cars", "walk": "0"}}]}
CHANGE = {"repopulate": [{"name": "anew", "mode": "replace"}]}
OWN_FILES = {"repopulate.0.households": "other_households.csv", "repopulate.0.id": "id"}
EVOLUTION = {
    "evolution": {
        "first_year": 2026,
        "last_year": 2027,
        "steps": [{"name": "ageing", "part": "transition", "set": {"age": "age + 1"}}],
    }
}
NUMBERED = EVOLUTION | {"evolution.links.number": "member", "evolution.links.couple": "False"}
ALIGNED = SCENARIO | EVOLUTION | {"scenarios.0.year": 2026, "evolution.steps.0": {"name": "align", "part": "align"}}

PROJECT_KEYS |= of_run(
    "output",
    {
        "Project.output": Row({"output": {"household_columns": []}}),
        "Output.household_columns": Row({"output.household_columns": ["size"]}),
        "Output.person_columns": Row({"output.person_columns": ["age"]}),
        "Output.populationsim": Row({"output.populationsim": {"prefix": "x"}}, flags=THEIR_NAMES),
        "PopulationSim.tables": Row({"output.populationsim.tables": ["summary_zone"]}, THEIR_TABLES, flags=THEIR_NAMES),
        "PopulationSim.prefix": Row({"output.populationsim.prefix": "last_"}, THEIR_TABLES, flags=THEIR_NAMES),
        "PopulationSim.grouped": Row({"output.populationsim.grouped": False}, THEIR_TABLES, flags=THEIR_NAMES),
        "Output.model": Row({"output.model": "lp"}, {"divergence": "absolute_change"}),
        "Output.populationsim_id": Row({"output.populationsim_id": "hh"}, flags=THEIR_NAMES),
        "Output.populationsim_households": Row({"output.populationsim_households": "h.csv"}, flags=THEIR_NAMES),
        "Output.populationsim_persons": Row({"output.populationsim_persons": "p.csv"}, flags=THEIR_NAMES),
    },
)
PROJECT_KEYS |= of_run(
    "scenarios",
    {
        "Project.scenarios": Row(SCENARIO),
        "Year.name": Row({"scenarios.0.name": "sooner"}, SCENARIO),
        "Year.targets": Row({"scenarios.0.targets": []}, SCENARIO),
        "Year.scale": Row({"scenarios.0.scale": 2}, SCENARIO),
        "Year.inherit": Row({"scenarios.0.inherit": False}, SCENARIO),
        "Year.grow": Row({"scenarios.0.grow": {"income": "income * 2"}}, SCENARIO),
        "Year.year": Row({"scenarios.0.year": 2027}, ALIGNED),
    },
)
PROJECT_KEYS |= of_run(
    "demand",
    {
        "Project.demand": Row(DEMAND),
        "Demand.name": Row({"demand.0.name": "travel"}, DEMAND),
        "Demand.utilities": Row({"demand.0.utilities.walk": "1"}, DEMAND),
        "Demand.rates": Row({"demand.0.rates.trips": "size"}, {"demand": [{"name": "n", "rates": {"trips": "2"}}]}),
        "Demand.of": Row({"demand.0.of": "persons"}, DEMAND),
        "Demand.level": Row({"demand.0.level": "district"}, DEMAND),
        "Demand.weights": Row({"demand.0.weights": "whole"}, DEMAND),
    },
)
PROJECT_KEYS |= of_run(
    "repopulate",
    {
        "Project.repopulate": Row(CHANGE),
        "Repopulate.name": Row({"repopulate.0.name": "afresh"}, CHANGE),
        "Repopulate.targets": Row({"repopulate.0.targets": SCENARIO["scenarios"][0]["targets"]}, CHANGE),
        "Repopulate.scale": Row({"repopulate.0.scale": 2}, CHANGE),
        "Repopulate.inherit": Row(
            {"repopulate.0.inherit": False}, CHANGE | {"repopulate.0.targets": [{"name": "households"}]}
        ),
        "Repopulate.mode": Row({"repopulate.0.mode": "add"}, CHANGE),
        "Repopulate.zones": Row({"repopulate.0.zones": [101]}, CHANGE),
        "Repopulate.households": Row(OWN_FILES, CHANGE),
        "Repopulate.persons": Row({"repopulate.0.persons": "other_persons.csv"}, CHANGE | OWN_FILES),
        "Repopulate.id": Row({"repopulate.0.id": "key"}, CHANGE | OWN_FILES),
        "Repopulate.person_id": Row(
            {"repopulate.0.person_id": "number"}, CHANGE | OWN_FILES | {"repopulate.0.persons": "other_persons.csv"}
        ),
    },
)
PROJECT_KEYS |= of_run(
    "evolution",
    {
        "Project.evolution": Row(EVOLUTION),
        "Evolution.first_year": Row({"evolution.first_year": 2025}, EVOLUTION),
        "Evolution.last_year": Row({"evolution.last_year": 2028}, EVOLUTION),
        "Evolution.steps": Row({"evolution.steps": []}, EVOLUTION),
        "Evolution.adult": Row({"evolution.adult": "age >= 50"}, EVOLUTION),
        "Evolution.keep": Row({"evolution.keep": [2026]}, EVOLUTION),
        "Evolution.links": Row({"evolution.links": {"couple": "False"}}, EVOLUTION),
        "Links.couple": Row({"evolution.links.couple": "age < other_age"}, EVOLUTION),
        "Links.parent": Row({"evolution.links.parent": "age < 5"}, EVOLUTION),
        "Links.female": Row({"evolution.links.female": "sex == 'male'"}, EVOLUTION),
        "Links.number": Row({"evolution.links.number": "member"}, EVOLUTION | {"evolution.links.partner": "spouse"}),
        **{
            f"Links.{relation}": Row({f"evolution.links.{relation}": "spouse"}, NUMBERED)
            for relation in ("mother", "father", "partner")
        },
    },
)

# Each part of an evolution: a step, and another value for each of its keys.
STEPS = {
    "transition": (
        {"set": {"cars": "cars + 1"}, "rate": 0.9},
        {"of": "households", "effect": "death", "set": {"cars": "7"}},
    ),
    "total": ({"sums": {"old": "age > 60"}}, {"sums": {"old": "age > 30"}}),
    "choice": (
        {"column": "pick", "index": "cars", "thresholds": [0.5]},
        {
            "column": "choice",
            "of": "households",
            "index": "size",
            "thresholds": [2],
            "outcomes": ["a", "b"],
            "link": "probit",
        },
    ),
    "market": (
        {"column": "job", "utilities": {"none": 0, "work": 0}, "jobs": {"work": "0.7 * people"}, "wages": {"work": 10}},
        {
            "column": "post",
            "utilities": {"none": 2, "work": 0},
            "jobs": {"work": "0.3 * people"},
            "wages": {"work": 20},
            "wage_column": "pay",
            "sensitivity": 3,
            "elasticity": 2,
        },
    ),
    "split": ({}, {"children": 1, "set": {"role": "'head'"}, "set_household": {"cars": 0}, "set_partner": {"left": 1}}),
    "match": (
        {},
        {
            "score": "-(age - other_age) ** 2",
            "allowed": "sex != other_sex",
            "within": "zone",
            "set": {"role": "'guest'"},
            "set_host": {"role": "'host'"},
            "partners": False,
        },
    ),
    "align": ({}, {}),
}
STEP_KEYS = {}
for part, (step, others) in STEPS.items():
    before = ALIGNED | {"evolution.steps.0": {"name": "step", "part": part, **step}}
    for key, value in ({"name": "other", "where": "cars < 2", "rate": 0.8} | others).items():
        STEP_KEYS[f"{part}.{key}"] = Row({f"evolution.steps.0.{key}": value}, before)
STEP_KEYS["total.name"].before = STEP_KEYS["total.name"].before | {"evolution.steps.0.rate": 0.5}  # it names the stream
STEP_KEYS["transition.set_partner"] = Row(
    {"evolution.steps.0.set_partner": {"left": 1}},
    EVOLUTION | {"evolution.steps.0": {"name": "step", "part": "transition", "effect": "death", "rate": 0.1}},
)
STEP_KEYS["choice.utilities"] = Row(
    {"evolution.steps.0.utilities.a": "cars"},
    ALIGNED
    | {"evolution.steps.0": {"name": "step", "part": "choice", "column": "pick", "utilities": {"a": 0, "b": 0}}},
)

INCOME = {
    "income_scenario": {"column": "income", "classes": {"0": [0, 10], "1": [10, None]}, "transform": "income * 0.8"}
}
TOTALS = {"zone_totals": {"file": "zone_totals.csv"}}
FORMING = {"households": {"attributes": ["age", "income"], "couple": "family == 2"}}
ESTIMATED = FORMING | {"households.sample": {"file": "homes.csv", "household": "home", "adult": "age > 0"}}
SUPPLIED = FORMING | {"households.tables": {name: f"{name}.csv" for name in ("adult", "spouse", "children", "child")}}
RUN_REFUSES = {"run": REFUSED}
REGISTER_KEYS = {
    "Register.version": Row({"version": 2}, expected=RUN_REFUSES),
    "Register.description": Row({"description": "A nation"}),
    "Register.data": Row({"data": "elsewhere"}),
    "Register.seed": Row({"seed": 5}),
    "Register.kind": Row({"kind": "sample"}, expected=RUN_REFUSES, word="sample"),
    "Register.start": Row({"start": "other_start.csv"}),
    "Register.zones": Row({"zones": None}, expected=RUN_REFUSES),
    "Register.targets": Row({"targets": ["ages.csv"]}),
    "Register.income_scenario": Row(INCOME),
    "Register.zone_totals": Row(TOTALS),
    "Register.enumeration": Row({"enumeration": "fractional"}),
    "Register.households": Row(ESTIMATED),
    "Register.demand": Row({"demand": [{"name": "n", "of": "persons", "rates": {"trips": "age"}}]}),
    "Register.evolution": Row(EVOLUTION, ESTIMATED),
    "Zones.file": Row({"zones.file": "zone_totals.csv"}, expected=RUN_REFUSES, word="zone_totals.csv"),
    "Zones.area": Row({"zones.area": "county"}, expected=RUN_REFUSES, word="county"),
    "Zones.zone": Row({"zones.zone": "ward"}, expected=RUN_REFUSES, word="ward"),
    "ZoneTotals.file": Row({"zone_totals.file": "other_zone_totals.csv"}, TOTALS),
    "ZoneTotals.variant": Row({"zone_totals.variant": "imposed"}, TOTALS),
    "Income.column": Row({"income_scenario.column": "pay"}, INCOME, RUN_REFUSES, "pay"),
    "Income.classes": Row({"income_scenario.classes": {"0": [0, 10], "1": [10, 11]}}, INCOME),
    "Income.transform": Row({"income_scenario.transform": "income * 2"}, INCOME),
    "Income.tail": Row({"income_scenario.tail": 8}, INCOME),
    "Households.method": Row({"households.method": "sampling"}, ESTIMATED),
    "Households.attributes": Row({"households.attributes": ["age"]}, ESTIMATED),
    "Households.couple": Row({"households.couple": "family == 1"}, ESTIMATED),
    "Households.shared": Row({"households.shared": ["family"]}, ESTIMATED),
    "Households.min_count": Row({"households.min_count": 60}, ESTIMATED),
    "Households.income": Row({"households.income": "age"}, ESTIMATED),
    "Households.income_edges": Row({"households.income_edges": [2]}, ESTIMATED),
    "Households.sample": Row(ESTIMATED, FORMING),
    "Households.tables": Row(SUPPLIED, FORMING),
    "Estimate.file": Row({"households.sample.file": "other_homes.csv"}, ESTIMATED),
    "Estimate.household": Row({"households.sample.household": "street"}, ESTIMATED),
    "Estimate.adult": Row({"households.sample.adult": "age != 1"}, ESTIMATED),
    **{
        f"Tables.{name}": Row({f"households.tables.{name}": f"other_{name}.csv"}, SUPPLIED)
        for name in ("adult", "spouse", "children", "child")
    },
}

# The flags that each command needs, or that keep it quick.
USUAL_FLAGS = {
    "run": {},
    "compare": {"--methods": "entropy"},
    "tradeoff": {"--softness": "0.1"},
    "validate": {
        "--households": "all_households.csv",
        "--persons": "all_persons.csv",
        "--sample-rate": 0.5,
        "--noise": 0.2,
        "--attributes": "size,cars,sex",
        "--methods": "entropy",
    },
    "noise": {"--quantity": "income", "--replicates": 2},
}


@dataclass
class Flag:
    value: object  # True for a switch
    beside: dict = field(default_factory=dict)  # other flags
    project: dict = field(default_factory=dict)
    expected: str = EFFECT
    word: str = ""


THREADS = "shows in the number of threads, and not in the files"
FLAGS = {
    "run --method": Flag("linear"),
    "run --option": Flag("upper=1.5", {"--method": "logit"}),
    "run --rounding": Flag("trs"),
    "run --rounding-option": Flag("effort=0"),
    "run --seed": Flag(5),
    "run --workers": Flag(2, expected=THREADS),
    "run --format": Flag("parquet"),
    "run --solver": Flag("highs", expected=REFUSED, word="highs"),
    "run --max-iterations": Flag(1, expected=REFUSED, word="max_iterations"),
    "run --time-limit": Flag(1e-9),
    "run --solver-option": Flag("max_iter=1", {"--solver": "clarabel"}, expected=REFUSED, word="user_limit"),
    "run --tolerance": Flag(0.5, project=ALL_SOFT),
    "run --borrow": Flag(True, project=PROJECT_KEYS["Project.borrow"].before),
    "run --pool": Flag("auto"),
    "run --harmonise": Flag("ranking"),
    "run --replicates": Flag(2),
    "run --save-fit": Flag(True),
    "run --start": Flag("totals.csv", expected=REFUSED, word="not a saved fit"),
    "run --scheduler": Flag("nonsense://", expected=REFUSED, word="scheduler"),
    "run --populationsim-names": Flag(True),
    "compare --methods": Flag("linear"),
    "compare --option": Flag("quad.weight=50", {"--methods": "quad"}),
    "compare --roundings": Flag("trs"),
    "compare --seeds": Flag("4,5"),
    "compare --other": Flag("all_households.csv", expected=REFUSED, word="all_households.csv"),
    "compare --max-iterations": Flag(2),
    "compare --pool": Flag(0.6),
    "compare --workers": Flag(2, expected=THREADS),
    "tradeoff --softness": Flag("0.3"),
    "tradeoff --targets": Flag("size"),
    "tradeoff --folds": Flag(2),
    "tradeoff --seed": Flag(5, {"--folds": 2}),
    "tradeoff --workers": Flag(2, expected=THREADS),
    "validate --households": Flag("other_households.csv"),
    "validate --persons": Flag("other_persons.csv"),
    "validate --methods": Flag("linear"),
    "validate --option": Flag("logit.upper=1.5", {"--methods": "logit"}),
    "validate --sample-rate": Flag(0.7),
    "validate --back-cast": Flag(True, expected=REFUSED, word="sample rate"),
    "validate --pool": Flag(0.6),
    "validate --noise": Flag(0),
    "validate --seeds": Flag("4"),
    "validate --attributes": Flag("size,cars,employed"),
    "validate --level": Flag("district"),
    "validate --rounding": Flag("trs"),
    "noise --quantity": Flag("cars"),
    "noise --of": Flag("persons"),
    "noise --replicates": Flag(3),
    "noise --rounding": Flag("trs"),
    **{f"{command} --data": Flag("elsewhere") for command in ("run", "compare", "tradeoff", "noise", "convert")},
    **{f"{command} --data": Flag("nowhere", expected=REFUSED, word="nowhere") for command in ("check", "validate")},
    **{
        f"{command} --config": Flag("elsewhere", expected=REFUSED, word="config")
        for command in ("run", "check", "convert", *STUDIES)
    },
    **{
        f"{command} {flag}": Flag("elsewhere", expected=REFUSED, word=flag[2:])
        for command in ("run", "check")
        for flag in ("--base", "--base-output")
    },
    "check --verbose": Flag(True, expected=REPLACED),  # it only says more: see test_other_tools.py
}
# Of the flags of `run`, a register project takes these, and refuses all others.
REGISTER_FLAGS = {
    "--seed": Flag(5),
    "--format": Flag("parquet"),
    "--data": Flag("elsewhere"),
    "--base-output": Flag("elsewhere", expected=REFUSED, word="base-output"),
    "--rounding": Flag("none"),
    "--workers": Flag(2, expected=WARNED, word="workers"),
}

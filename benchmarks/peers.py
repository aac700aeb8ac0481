"""Run PopulationSim and PopGen3 on a project, and read back their households."""

import shutil
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from harness import Cost, measured, peer_python

import popopt as po
from popopt.compile.compiler import compiled_of
from popopt.compile.partitions import area_totals
from popopt.compile.recount import person_incidence
from popopt.model.target import expressions_of

_MOST_VARIABLES = 3
# PopGen3 3.0.4 fits and draws, and then fails in its writer if every entity has the same number of control variables:
# it joins a frame with several levels of columns to one with a single level. The writer needs none of those columns.
_POPGEN3 = """
import pandas, popgen, popgen.output

def drawn(self, zone, rows):
    return pandas.DataFrame({self.geo_name: zone}, self.geo_stacked.index.take(rows))

writer = popgen.output.Syn_Population
writer._get_stacked_geo_for_geo_id = drawn
stacked = writer._get_stacked_sample  # which fails where there are no persons
writer._get_stacked_sample = lambda self, own: stacked(self, own or self.housing_entities).assign(pid=1)
popgen.run("configuration.yaml")
"""


def populationsim(project: Path, out: Path) -> tuple[pd.DataFrame, Cost]:
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir(parents=True)
    command = [
        peer_python("populationsim"),
        "-m",
        "populationsim",
        "-c",
        project / "configs",
        "-d",
        project / "data",
        "-o",
        out,
    ]
    cost = measured(command, out.with_name(f"{out.name}.log"), cwd=out)  # it deletes logs in its folder
    if (
        weights := list(out.glob("final_*_weights.csv"))
        if not (out / "final_expanded_household_ids.csv").exists()
        else None
    ):
        table = next(table for table in map(pd.read_csv, weights) if "balanced_weight" in table)
        return table.rename(columns={"balanced_weight": "weight"}), cost
    return pd.read_csv(out / "final_expanded_household_ids.csv"), cost


def pooled_for_populationsim(project: Path, problem: po.Problem, folder: Path) -> pd.Series:
    """Copy a project with the pooled prior of ``problem`` as its sample. Returns the own id of each new record."""
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(project, folder)
    compiled = compiled_of(problem)
    parts = []
    for block in compiled.blocks:
        area = compiled.zones[problem.sample.seed_area].iloc[block.zones[0]]
        parts.append(problem.sample.records.take(block.members).assign(PUMA=area, weight=block.member_prior))
    homes = pd.concat(parts, ignore_index=True)
    homes = homes.assign(own_id=homes["hh_id"], hh_id=homes.index + 1)
    people = problem.sample.persons.drop(columns="PUMA").rename(columns={"hh_id": "own_id"})
    homes.to_csv(folder / "data/households.csv", index=False)
    homes[["hh_id", "own_id", "PUMA"]].merge(people).to_csv(folder / "data/persons.csv", index=False)
    return homes.set_index("hh_id")["own_id"]


def popgen3(problem: po.Problem, out: Path, one_sample: bool = False) -> tuple[pd.DataFrame, Cost]:
    """PopGen3 has two levels and whole variables. It gets the two finest levels, and rest categories as needed.

    It takes no sample weights. With ``one_sample``, all zones draw from the whole sample: its only way to pool.
    """
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir(parents=True)
    compiled, sample = compiled_of(problem), problem.sample
    finest = sorted({control.level for control in compiled.controls})[::-1]
    levels = {"geo": finest[0], "region": finest[1] if len(finest) > 1 else finest[0] - 1}
    area_of_record, area_of_zone = (own * (not one_sample) for own in (compiled.area_of_record, compiled.area_of_zone))
    tables = {"household": pd.DataFrame({"hid": np.arange(len(sample)), "sample_geo": area_of_record})}
    if compiled.counts_persons.any():
        tables["person"] = tables["household"].take(sample.owner).assign(pid=np.arange(len(sample.owner)))
    rows = {"household": compiled.incidence[:, ~compiled.counts_persons], "person": person_incidence(problem)}
    variables, files = {kind: {entity: [] for entity in tables} for kind in levels}, {kind: {} for kind in levels}
    zones = pd.DataFrame(
        {kind: compiled.levels[index].area_of_zone for kind, index in levels.items()} | {"sample_geo": area_of_zone}
    )
    zones = zones[compiled.size > 0]
    for entity, table in tables.items():
        own = np.flatnonzero(compiled.counts_persons == (entity == "person"))
        for kind, index in levels.items():
            margins, total = {}, area_totals(compiled, f"{entity}s", index)
            ours = [k for k in own if compiled.controls[k].level == index]
            for _, group in groupby(
                ours,
                lambda k: {c.name for c in expressions_of(problem.targets[compiled.controls[k].target])[0].columns},
            ):
                group = list(group)
                name, member = f"v{group[0]}", rows[entity][:, np.searchsorted(own, group)]
                values = [compiled.cells.value[compiled.cells.control == k] for k in group]
                table[name] = np.where(member.any(axis=1), member.argmax(axis=1), len(group)) + 1
                values += [np.maximum(total - sum(values), 0)] * bool((table[name] > len(group)).any())
                margins |= {(name, category + 1): value for category, value in enumerate(values)}
                variables[kind][entity].append(name)
            # It needs as many variables for persons as for households. A total adds no constraint.
            while len(variables[kind][entity]) < _MOST_VARIABLES:
                name = f"{kind}_{entity}_{len(variables[kind][entity])}"
                table[name], margins[name, 1] = 1, total
                variables[kind][entity].append(name)
            frame = pd.DataFrame(margins).rename_axis(index=kind, columns=["variable_names", "variable_categories"])
            frame.loc[zones[kind].unique()].to_csv(out / files[kind].setdefault(entity, f"{kind}_{entity}.csv"))
        table[(compiled.prior > 0)[table["hid"]]].to_csv(out / f"{entity}.csv", index=False)
    mappings = {
        "geo_to_sample": ["geo", "sample_geo"],
        "region_to_sample": ["region", "sample_geo"],
        "region_to_geo": ["region", "geo"],
    }
    for name, columns in mappings.items():
        zones[columns].drop_duplicates().to_csv(out / f"{name}.csv", index=False)
    inputs = {
        "entities": list(tables),
        "housing_entities": ["household"],
        "person_entities": list(tables)[1:],
        "column_names": {name: name for name in ("hid", "pid", "geo", "region", "sample_geo")},
        "location": {
            "geo_corr_mapping": {n: f"{n}.csv" for n in mappings},
            "sample": {e: f"{e}.csv" for e in tables},
            "marginals": files,
        },
    }
    scenario = {"description": "run", "apply_cross_level": True, "synthesize": True, "control_variables": variables}
    settings = {"project": {"name": "study", "location": str(out), "inputs": inputs, "scenario": [scenario]}}
    (out / "configuration.yaml").write_text(yaml.safe_dump(settings, sort_keys=False))
    cost = measured([peer_python("popgen3"), "-c", _POPGEN3], out / "run.log", cwd=out)
    if not (written := list(out.rglob("housing_synthetic*.csv"))):  # it logs a failure, and exits with 0
        raise RuntimeError(
            next(line for line in (out / "run.log").read_text().splitlines()[::-1] if "Error" in line)[:200]
        )
    made = pd.read_csv(written[0])
    smallest = compiled.levels[-1]
    return pd.DataFrame(
        {smallest.name: smallest.areas[made["geo"]], "seed_household_id": sample.ids[made["hid"]]}
    ), cost

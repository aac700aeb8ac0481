"""Small problems that several test modules use."""

import numpy as np
import pandas as pd
import yaml

import popopt as po
from popopt.examples import town


def eight_households(targets=(35, 65, 91, 65, 104), **kwargs):
    """The example of the PopGen slides."""
    members = [[1, 2, 3], [1, 3], [1, 1, 2], [1, 3, 3], [2, 2, 3], [1, 2], [1, 1, 2, 3, 3], [1, 2]]
    households = pd.DataFrame({"id": range(1, 9), "kind": [1, 1, 1, 2, 2, 2, 2, 2]})
    persons = pd.DataFrame([(i, role) for i, roles in enumerate(members, 1) for role in roles], columns=["id", "role"])
    return po.Problem(
        po.Sample(households, persons, id="id"),
        targets=[
            po.Target({1: targets[0], 2: targets[1]}, by="kind", **kwargs),
            po.Target(dict(zip((1, 2, 3), targets[2:], strict=True)), by="role", of="persons", **kwargs),
        ],
    )


def small_town(zones=6, mean_size=120, rate=0.3, seed=1, persons=True, noise=0.0):
    """A consistent problem at two levels in two seed areas, and its true households and persons."""
    areas, households, people = town.population(zones, mean_size, seed)
    random = np.random.default_rng(seed)
    sample = households[random.random(len(households)) < rate].drop(columns=["zone", "tract"])
    located = people.merge(households[["id", "zone", "tract"]])

    def counted(table, *keys):
        counts = table.groupby(list(keys)).size().unstack(fill_value=0).stack()
        return (counts * (1 + noise * random.standard_normal(len(counts)))).clip(0).round()

    classed = households.assign(size=households["size"].clip(upper=3), cars=households["cars"].clip(upper=1))
    targets = [
        po.Target(households.groupby("zone").size(), "zone"),
        po.Target(counted(classed, "zone", "size"), "zone", merge={"size": {3: [3, 4, 5, 6]}}),
        po.Target(counted(classed, "tract", "cars"), "tract", merge={"cars": {1: [1, 2, 3]}}),
    ]
    if persons:
        targets += [
            po.Target(counted(located, "zone", "sex"), "zone", of="persons"),
            po.Target(located.groupby("employed").size(), of="persons"),
        ]
    chosen = po.Sample(sample, people[people["id"].isin(sample["id"])], id="id", seed_area="district")
    return po.Problem(chosen, po.Geography(areas), targets), households, people


def random_problem(seed, losses=("absolute",), divergence=None, bounded=None, more=()):
    """Three levels with redundant, zero, unspecified and conflicting targets. The hard ones can be met.

    ``more`` names kinds of target to add: limit, range, mean, share and quantile.
    """
    random = np.random.default_rng(seed)
    count, zones = int(random.integers(12, 40)), int(random.integers(2, 9))
    crosswalk = pd.DataFrame({"area": np.arange(zones) // 4, "tract": np.arange(zones) // 2, "zone": np.arange(zones)})
    households = pd.DataFrame({
        "id": range(count), "area": np.arange(count) % crosswalk["area"].nunique(),
        "size": random.integers(1, 4, count),
        "cars": random.integers(0, 3, count), "income": random.gamma(3, 1e4, count).round(),
        "weight": random.uniform(1, 4, count),
    })  # fmt: skip
    persons = households.loc[households.index.repeat(households["size"]), ["id"]]
    persons["old"] = random.integers(0, 2, len(persons))
    truth = households.merge(crosswalk).assign(
        n=lambda t: t["weight"] * random.gamma(2, random.choice([0.2, 3]), len(t))
    )
    truth.loc[(truth["zone"] == 0) & (truth["cars"] == 2), "n"] = 0
    noise = random.choice([0, 0.05, 0.4])

    def target(level, by, of="households"):
        table = truth.merge(persons) if of == "persons" else truth
        values = table.groupby([*filter(None, [level]), by])["n"].sum()
        values *= np.exp(noise * random.standard_normal(len(values)))
        values[random.random(len(values)) < 0.05] = np.nan
        loss = {
            "absolute": po.Absolute(), "weighted": po.Absolute(random.uniform(0.1, 5)),
            "squared": po.Squared(random.uniform(0.01, 5)), "interval": po.Interval(random.uniform(0, 1), 0.02),
            "huber": po.Huber(0.7, 2),
        }[random.choice(losses)]  # fmt: skip
        return po.Target(
            values, level, of=of, loss=loss, importance=random.choice([1, 1, 2, 7]), name=f"{by} by {level}"
        )

    targets = [
        po.Target(truth.groupby("zone")["n"].sum(), "zone"),
        target("zone", "size"), target("zone", "cars"), target("tract", "size"), target("tract", "old", "persons"),
        target(None, "cars"), target(None, "old", "persons"),
    ]  # fmt: skip
    for number, kind in enumerate(more):
        like = targets[1 + number]
        own = _special(kind, truth, persons, noise, random)
        hard = not noise and not bounded and bounded is not None
        targets.append(own.replace(name=kind, hard=hard, loss=None if hard else like.loss))
    bounded = random.random() < 0.5 if bounded is None else bounded
    bounds = po.Bounds(random.choice([0, 0.6]), random.choice([1.3, 2.5])) if bounded else po.Bounds()
    sample = po.Sample(households, persons, id="id", weight="weight", seed_area="area")
    return po.Problem(sample, po.Geography(crosswalk), targets, bounds=bounds, divergence=divergence or po.Entropy())


def _special(kind, truth, persons, noise, random):
    """Without noise, the truth meets it."""
    level = random.choice(["zone", "tract"])
    people = truth.merge(persons)

    def summed(table, amount=1):
        return (table["n"] * amount).groupby(table[level]).sum()

    def off(values):
        return values * np.exp(noise * random.standard_normal(len(values)))

    if kind in ("limit", "range"):
        rich = off(summed(truth, truth["income"] > 3e4))
        side = {"relation": random.choice(["at_least", "at_most"])} if kind == "limit" else {"up_to": 1.1 * rich}
        return po.Target(rich, level, where="income > 3e4", **side)
    if kind == "mean":
        return po.Target(off(summed(people, people["cars"]) / summed(people)), level, of="persons", mean="cars")
    if kind == "share":
        share = off(summed(people, people["old"]) / summed(people)).clip(upper=1)
        return po.Target(share, level, of="persons", where="old == 1", share=True)
    ordered = truth.sort_values("income")
    is_upper = ordered.groupby(level)["n"].cumsum() >= 0.4 * ordered.groupby(level)["n"].transform("sum")
    return po.Target(off(ordered[is_upper].groupby(level)["income"].first()), level, quantile=("income", 0.4))


def populationsim_project(folder, tables=None, controls=None, **settings):
    """Write a tiny project in PopulationSim's layout, with some of its files or settings replaced."""
    files = {
        "households": "hhnum,PUMA,WGTP,NP,TEN\n1,1,10,1,own\n2,1,10,2,rent\n3,1,20,2,own\n4,1,5,3,rent\n5,1,5,1,rent\n",
        "persons": "hhnum,SPORDER,AGEP\n1,1,70\n2,1,30\n2,2,4\n3,1,50\n3,2,52\n4,1,40\n4,2,41\n4,3,9\n5,1,22\n",
        "geo_cross_walk": "TAZ,PUMA,REGION\n11,1,1\n12,1,1\n",
        "TAZ_control_data": "TAZ,HH,S1,S2,S3,KIDS\n11,100,30,50,20,40\n12,40,20,10,10,14\n",
    } | (tables or {})
    controls = controls or [
        "num_hh,TAZ,households,1e9,HH,households.WGTP > 0",
        "size_1,TAZ,households,5000,S1,households.NP == 1",
        "size_2,TAZ,households,1000,S2,households.NP == 2",
        "size_3,TAZ,households,5000,S3,households.NP >= 3",
        "kids,TAZ,persons,2000,KIDS,persons.AGEP < 18",
    ]
    (folder / "data").mkdir(parents=True, exist_ok=True)
    (folder / "configs").mkdir(exist_ok=True)
    for name, text in files.items():
        (folder / "data" / f"{name}.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    header = "target,geography,seed_table,importance,control_field,expression"
    (folder / "configs/controls.csv").write_text("\n".join([header, "# a comment", *controls]))
    defaults = {
        "geographies": ["REGION", "PUMA", "TAZ"], "seed_geography": "PUMA", "household_weight_col": "WGTP",
        "household_id_col": "hh_id", "total_hh_control": "num_hh", "USE_CVXPY": False,
        "input_table_list": [{"tablename": n, "filename": f"{n}.csv", "column_map": {"hhnum": "hh_id"}} for n in files],
    }  # fmt: skip
    (folder / "configs/settings.yaml").write_text(yaml.safe_dump(defaults | settings))
    return folder

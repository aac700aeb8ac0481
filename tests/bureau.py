"""A made-up corner of Alabama, in the files and at the addresses of the Census Bureau. Its truth is known."""

import json
import zipfile

import numpy as np
import pandas as pd
import pyogrio.raw

from popopt.examples import town

COUNTIES = {"001": "Doña Ana County", "003": "St. Clair County", "005": "St. Clair city"}
TRACTS = pd.DataFrame(
    {
        "county": ["001"] * 3 + ["003"] * 2 + ["005"],
        "code": [f"0{n}0100" for n in range(1, 7)],
        "puma": [100] * 4 + [200] * 2,
    }
)
TRACTS["id"] = "01" + TRACTS["county"] + TRACTS["code"]


def truth():
    """Homes with their block group, and their persons. Every tenth is in group quarters, and some are vacant."""
    random, count = np.random.default_rng(0), 6000
    tract = TRACTS.take(random.integers(6, size=count)).reset_index(drop=True)
    kind = np.where(np.arange(count) % 10 == 0, 3, 1)
    size = np.where(kind == 3, 1, random.choice([0, 1, 2, 3, 4, 7], count, p=[0.05, 0.3, 0.3, 0.2, 0.14, 0.01]))
    homes = pd.DataFrame({"SERIALNO": [f"{2019 + n % 5}HU{n:07d}" for n in range(count)], "PUMA": tract["puma"]})
    homes = homes.assign(group=tract["id"] + random.choice(["1", "2"], count), NP=size, TYPEHUGQ=kind)
    is_home = (kind == 1) & (size > 0)
    homes["TEN"] = pd.Series(random.integers(1, 5, count), dtype="Int64").where(is_home)
    homes["HINCP"] = pd.Series(random.integers(-1, 60, count) * 3000, dtype="Int64").where(is_home)
    homes["ADJINC"] = np.where(np.arange(count) % 5 == 0, 1_200_000, 1_000_000)
    persons = homes.loc[homes.index.repeat(size), ["SERIALNO", "PUMA", "group"]]
    persons["SPORDER"] = persons.groupby("SERIALNO").cumcount() + 1
    persons = persons.assign(HISP=random.choice(["01", "02"], len(persons)), ESR=random.integers(1, 7, len(persons)))
    return homes, persons


def published():
    """For each table, the block group of everything that each cell counts."""
    homes, persons = truth()
    occupied = homes[homes["TEN"].notna()]
    edges = np.array([10, 15, 20, 25, 30, 35, 40, 45, 50, 60, 75, 100, 125, 150, 200]) * 1000
    band = np.digitize(occupied["HINCP"].to_numpy(float) * occupied["ADJINC"].to_numpy() / 1e6, edges)
    group, size = occupied["group"], occupied["NP"]
    workers = (
        persons[persons["ESR"].isin([1, 4])].groupby("SERIALNO").size().reindex(occupied["SERIALNO"], fill_value=0)
    )
    sizes = (
        {10: group[size == 1]}
        | {n + 1: group[size == n] for n in range(2, 8)}
        | dict.fromkeys(range(11, 17), group[:0])
    )
    return {
        "B25003": {1: group, 2: group[occupied["TEN"] <= 2], 3: group[occupied["TEN"] > 2]},
        "B19001": {1: group} | {2 + n: group[band == n] for n in range(16)},
        "B11016": {1: group} | sizes,
        "B08202": {1: group} | {2 + n: group[workers.clip(upper=3).to_numpy() == n] for n in range(4)},
        "B03003": {
            1: persons["group"],
            2: persons["group"][persons["HISP"] == "01"],
            3: persons["group"][persons["HISP"] == "02"],
        },
        "B26001": {1: homes["group"][homes["TYPEHUGQ"] == 3]},
    }


def summary_file(code, cells):
    parts = []
    for prefix, digits in [("1400000US", 11), *([] if code in ("B26001", "B08202") else [("1500000US", 12)])]:
        zones, columns = sorted(set(cells[1].str[:digits])), {}
        for cell, counted in sorted(cells.items()):
            estimates = counted.str[:digits].value_counts().reindex(zones, fill_value=0)
            columns |= {f"{code}_E{cell:03d}": estimates, f"{code}_M{cell:03d}": 12 + estimates // 4}
        parts.append(pd.DataFrame(columns).rename(index=lambda zone, prefix=prefix: prefix + zone))
    others = parts[0][:1].set_axis(["1400000US47093000100"])
    return pd.concat([others, *parts]).rename_axis("GEO_ID")


def write(root):
    def at(address):
        (root / address).parent.mkdir(parents=True, exist_ok=True)
        return root / address

    homes, persons = truth()
    sample = homes[np.random.default_rng(1).random(len(homes)) < 0.2]
    records = {
        "h": sample.assign(WGTP=np.where(sample["TYPEHUGQ"] == 1, 5, 0)),
        "p": persons[persons["SERIALNO"].isin(sample["SERIALNO"])].assign(PWGTP=6),
    }
    for letter, table in records.items():
        with zipfile.ZipFile(at(f"programs-surveys/acs/data/pums/2023/5-Year/csv_{letter}al.zip"), "w") as archive:
            archive.writestr(f"psam_{letter}01.csv", table.drop(columns="group").assign(ST="01").to_csv(index=False))
            archive.writestr("README.pdf", "%PDF")
    for code, cells in published().items():
        address = f"programs-surveys/acs/summary_file/2023/table-based-SF/data/5YRData/acsdt5y2023-{code.lower()}.dat"
        summary_file(code, cells).to_csv(at(address), sep="|")
    rows = "".join(f"01,{tract.county},{tract.code},{tract.puma:05d}\n" for tract in TRACTS.itertuples())
    relationship = at("geo/docs/maps-data/data/rel2020/2020_Census_Tract_to_2020_PUMA.txt")
    relationship.write_text("STATEFP,COUNTYFP,TRACTCE,PUMA5CE\n" + rows, "utf-8-sig")
    names = "".join(f"AL|01|{code}|{name}\n" for code, name in COUNTIES.items())
    at("geo/docs/reference/codes2020/national_county2020.txt").write_text(
        "STATE|STATEFP|COUNTYFP|COUNTYNAME\n" + names, "utf-8"
    )
    about, _, shapes, _ = pyogrio.raw.read(json.dumps(town.outlines(TRACTS["id"])).encode())
    fields = {"GEOID": TRACTS["id"], "COUNTYFP": TRACTS["county"], "NAMELSADCO": TRACTS["county"].map(COUNTIES)}
    arrays = [own.to_numpy(object) for own in fields.values()]
    pyogrio.raw.write(at("shapes/t.shp"), shapes, arrays, list(fields), geometry_type="Polygon", crs=about["crs"])
    with zipfile.ZipFile(at("geo/tiger/GENZ2023/shp/cb_2023_01_tract_500k.zip"), "w") as archive:
        for part in (root / "shapes").iterdir():
            archive.write(part, part.name)
    return root

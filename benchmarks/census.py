"""`popopt census` on files of California's size, and the report of the Bay Area with an outline for every zone.

    census.py FOLDER PUMA

FOLDER has the files of 2023 for this PUMA and `_TABLES`. Its records and rows are repeated under other ids.
"""

import json
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
import yaml
from harness import WORK, measured, run_popopt
from named import project_of

_TABLES = "B01001,B19001,B11001"
_PUMAS, _COLUMNS = 280, 240  # California has about as many of each
_ROWS = 620_000  # of a national table


def enlarged(folder: Path, large: Path) -> Path:
    shutil.copytree(folder, large)
    for path in large.glob("csv_*.zip"):
        table = pd.read_csv(path, dtype=str)
        header, rows = table.assign(PUMA="@").to_csv(index=False).split("\n", 1)
        header += "".join(f",X{number}" for number in range(_COLUMNS - table.shape[1])) + "\n"
        rows = rows.replace("\n", ",12" * (_COLUMNS - table.shape[1]) + "\n")
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:  # noqa: SIM117
            with archive.open("psam.csv", "w", force_zip64=True) as file:
                file.write(header.encode())
                for puma in [table["PUMA"][0], *map(str, range(90_001, 90_000 + _PUMAS))]:
                    file.write(rows.replace("@", puma).encode())
    for path in large.glob("*.dat"):
        header, *rows = path.read_text().splitlines(True)
        path.write_text("".join([header, *rows, *["86" + rows[0][2:]] * _ROWS]))
    return large


def bay_with_outlines(folder: Path) -> Path:
    """The agency publishes none, so they are Voronoi cells with wavy edges, of about 60 points each."""
    measured([sys.executable, "-m", "popopt", "convert", project_of("bay"), "--out", folder], WORK / "convert.log")
    zones = pd.read_csv(folder / "data/zones.csv")["MAZ_NODE"].tolist()
    seeds = shapely.multipoints(np.random.default_rng(0).random((len(zones), 2)))
    cells = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(seeds)), shapely.box(0, 0, 1, 1))
    cells = shapely.transform(shapely.segmentize(cells, 0.00035), lambda xy: xy + 0.0002 * np.sin(3000 * xy[:, ::-1]))
    features = [
        {"type": "Feature", "properties": {"MAZ_NODE": zone}, "geometry": json.loads(shape)}
        for zone, shape in zip(zones, shapely.to_geojson(cells), strict=True)
    ]
    (folder / "data/zones.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    settings = yaml.safe_load((folder / "popopt.yaml").read_text())
    settings["geography"]["outlines"] = "zones.geojson"
    (folder / "popopt.yaml").write_text(yaml.safe_dump(settings))
    return folder


if __name__ == "__main__":
    work = WORK / "census"
    shutil.rmtree(work, ignore_errors=True)
    files = enlarged(Path(sys.argv[1]), work / "files")
    flags = ["--year", "2023", "--tables", _TABLES, "--from", files, "--out", work / "project"]
    cost = measured([sys.executable, "-m", "popopt", "census", f"puma:{sys.argv[2]}", *flags], work / "census.log")
    packed = [member.file_size for path in files.glob("csv_*.zip") for member in zipfile.ZipFile(path).infolist()]
    size = sum(packed) + sum(path.stat().st_size for path in files.glob("*.dat"))
    print(f"census: {size / 1e9:.1f} GB of text in {cost.seconds:.0f} s and {cost.megabytes:.0f} MB")
    run_popopt(bay_with_outlines(work / "bay"), work / "bay/output", "--format", "parquet")
    times = json.loads((work / "bay/output/run.json").read_text())["times"]
    print(f"report: {(work / 'bay/output/report.html').stat().st_size / 1e6:.2f} MB; {times}")

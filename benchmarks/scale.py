"""Time and memory on large generated regions, with Parquet output, as ratios to the one of 24 seed areas."""

import json

import pandas as pd
from harness import WORK, print_table, run_popopt
from regions import Region

if __name__ == "__main__":
    rows, out = [], WORK / "scale"
    run_popopt(Region(2).project(), out)  # compiles the inner loops
    for areas, pool in ((24, "0"), (24, "auto"), (96, "0"), (96, "auto"), (1000, "0")):
        region = Region(areas)
        cost = run_popopt(region.project(), out, "--format", "parquet", "--pool", pool)
        record = json.loads((out / "run.json").read_text())
        rows.append({
            "Seed areas": areas, "Pool": pool, "Zones": region.areas * region.tracts * region.zones,
            "Households": record["households"],
            "Seconds": cost.seconds, "Ratio": cost.seconds / (rows[0]["Seconds"] if rows else cost.seconds),
            "Solve (s)": record["times"]["solve"], "Round (s)": record["times"]["round"],
            "Report (s)": record["times"]["report"],
            "MB": cost.megabytes, "Total miss": record["total_abs_error"],
            "Report (kB)": record["files"]["report.html"] / 1000,
        })  # fmt: skip
    print_table(pd.DataFrame(rows))

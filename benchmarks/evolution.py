"""The forecast example's steps on large generated towns: is the time linear in households and in years?"""

import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from harness import WORK, measured, print_table

import popopt as po
from popopt import forecast
from popopt.examples import forecast as example
from popopt.examples import town, write_example
from popopt.formats.inputs import Places
from popopt.formats.load import read_project

ZONE_SIZE = 2500


def evolve(households: int, years: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_example("forecast", folder)
        contents, _ = read_project(Path(folder), Places())
    zones, homes, people = town.population(households // ZONE_SIZE, ZONE_SIZE)
    homes, people = example.with_life(homes, people)
    # Every year is aligned to the first year's households by zone and size, and to 1% more households a year.
    sample, sizes = po.Sample(homes.head(50), id="id"), pd.crosstab(homes["zone"], homes["size"].clip(upper=4))
    problems = {}
    for year in range(years):
        wanted = (sizes * 1.01 ** (year + 1)).round()
        bins = {"size": {1: (1, 2), 2: (2, 3), 3: (3, 4), 4: (4, None)}}
        problems[2026 + year] = po.Problem(
            sample, po.Geography(zones), [po.Target(wanted.sum(axis=1), "zone"), po.Target(wanted, "zone", bins=bins)]
        )
    steps = [*contents.future.evolution.steps[:-1], forecast.Align("alignment", targets=problems)]
    began = time.perf_counter()
    result = forecast.evolve(forecast.Residents(homes, people, id="id"), steps, list(problems), levels=list(zones))
    print(len(homes), len(result.events), time.perf_counter() - began)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        evolve(*map(int, sys.argv[1:]))
        sys.exit()
    rows, log = [], WORK / "evolution.log"
    warm_up, cases = (25_000, 1), [(275_000, 10), (1_100_000, 5), (1_100_000, 10)]
    for size, span in (warm_up, *cases):
        cost = measured([sys.executable, __file__, str(size), str(span)], log)
        count, events, seconds = map(float, log.read_text().split()[-3:])
        rows.append((count, span, events, seconds, 1e6 * seconds / count / span, cost.megabytes))
    print_table(
        pd.DataFrame(
            rows[1:],
            columns=["Households", "Years", "Events", "Seconds", "Seconds for a million household-years", "MB"],
        )
    )

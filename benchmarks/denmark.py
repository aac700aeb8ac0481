"""A register of the size of Rich (2018): 907 zones, 98 municipalities, 12.8 million cells, 5.5 million persons."""

import json
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from harness import WORK, measured, peer_python, print_table, run_popopt

import popopt as po
from popopt.examples import denmark

ZONES, MUNICIPALITIES, PERSONS = 907, 98, 5.53e6
TARGETS = {"gender": 2, "income": 3, "labour": 4, "family": 5}  # each by municipality and age, with its axis
# ipfn has no nested axes, so its table of like size has nine zones in each municipality: 12.4 million cells.
PEER = """
import sys, time, numpy as np
from ipfn.ipfn import ipfn
given = np.load(sys.argv[1])
seed, margins = given["seed"], [given[name] for name in ("gender", "income", "labour", "family")]
began = time.perf_counter()
ipfn(seed, margins, [[0, 2, axis] for axis in (3, 4, 5, 6)], convergence_rate=1e-6, rate_tolerance=0).iteration()
print(time.perf_counter() - began)
"""


def tables() -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray]:
    """A dense starting table, targets from a later year, and each zone's municipality."""
    random, shape = np.random.default_rng(0), [len(shares) for shares in denmark.SHARES.values()]
    counts = denmark.with_shares(
        denmark.households(500_000, 1).groupby(list(denmark.SHARES)).size().reset_index(name="persons"), 1
    )
    nation = np.full(shape, 1e-9)
    nation[tuple(counts[name] - (name != "income") for name in denmark.SHARES)] += counts["persons"]
    municipality = np.sort(
        np.append(np.arange(MUNICIPALITIES), random.integers(MUNICIPALITIES, size=ZONES - MUNICIPALITIES))
    )

    def varied(table: np.ndarray, spread: float) -> np.ndarray:
        for axis, length in enumerate(shape[:4], 1):
            table = table * np.exp(
                random.normal(0, spread, [ZONES, *(length if other == axis else 1 for other in range(1, 7))])
            )
        return table * (PERSONS / table.sum())

    start = varied(nation * random.gamma(4, 1, (ZONES, 1, 1, 1, 1, 1, 1)), 0.15)
    later = np.add.reduceat(varied(start, 0.15), np.flatnonzero(np.diff(municipality, prepend=-1)))
    return (
        start,
        {name: later.sum(axis=tuple({2, 3, 4, 5, 6} - {axis})) for name, axis in TARGETS.items()},
        municipality,
    )


def fit(start: np.ndarray, targets: dict[str, np.ndarray], municipality: np.ndarray) -> None:
    margins = [po.Margin((0, 1, axis), targets[name], {0: municipality}) for name, axis in TARGETS.items()]
    times = []
    for _ in range(3):
        began = time.perf_counter()
        fitted = po.fit_table(start, margins, tolerance=1e-6)
        times.append(time.perf_counter() - began)
    by_area = np.add.reduceat(fitted.table, np.flatnonzero(np.diff(municipality, prepend=-1)))
    error = max(
        np.abs(by_area.sum(axis=tuple({2, 3, 4, 5, 6} - {axis})) / targets[name] - 1).max()
        for name, axis in TARGETS.items()
    )
    like = start[
        np.searchsorted(municipality, np.arange(MUNICIPALITIES))[:, None]
        + np.arange(9) % np.bincount(municipality)[:, None]
    ]
    np.savez(WORK / "denmark.npz", seed=like, **targets)
    measured([peer_python("ipfn"), "-c", PEER, WORK / "denmark.npz"], log := WORK / "ipfn.log")
    peer, ours = float(log.read_text().split()[-1]), sorted(times)[1]
    row = {
        "Cells": start.size,
        "Constraints": len(fitted.residuals),
        "Relative error": f"{error:.0e}",
        "popopt (s)": ours,
        "ipfn (s)": peer,
        "Ratio": peer / ours,
    }
    print_table(pd.DataFrame([row]))


def pipeline(start: np.ndarray, targets: dict[str, np.ndarray], municipality: np.ndarray, folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    measured([sys.executable, "-m", "popopt", "example", "denmark", folder], WORK / "example.log")

    def long(array: np.ndarray, names: list[str]) -> pd.DataFrame:
        index = np.indices(array.shape, np.int16).reshape(array.ndim, -1)
        return pd.DataFrame(
            {name: own + (name != "income") for name, own in zip(names, index, strict=True)}
            | {"persons": array.ravel()}
        )

    long(start, ["zone", *denmark.SHARES]).to_parquet(folder / "data/start.parquet", index=False)
    for name, values in targets.items():
        long(values, ["municipality", "age", name]).to_csv(folder / f"data/age_{name}.csv", index=False)
    pd.DataFrame({"municipality": municipality + 1, "zone": np.arange(ZONES) + 1}).to_csv(
        folder / "data/zones.csv", index=False
    )
    sizes = start.reshape(ZONES, -1).sum(axis=1)[::10]
    pd.DataFrame({"zone": np.arange(ZONES)[::10] + 1, "persons": np.round(1.1 * sizes)}).to_csv(
        folder / "data/zone_totals.csv", index=False
    )
    denmark.households(200_000, 2).to_csv(folder / "data/household_sample.csv", index=False)
    (folder / "popopt.yaml").write_text((folder / "popopt.yaml").read_text().replace("start.csv", "start.parquet"))
    interpreters = {"Now": sys.executable, "First release": peer_python("release")}
    print_table(pd.DataFrame([{"Version": name} | run(folder, python) for name, python in interpreters.items()]))


def run(folder: Path, python: Path | str) -> dict:
    out = folder / "output"
    shutil.rmtree(out, ignore_errors=True)
    cost = run_popopt(folder, out, "--format", "parquet", python=python)
    record, cells = json.loads((out / "run.json").read_text()), pd.read_csv(out / "fit.csv")
    return {
        "Seconds": cost.seconds,
        **{f"{stage} (s)": record["times"][stage] for stage in ("solve", "round", "households")},
        "MB": cost.megabytes,
        "Target cells off by a person": int(((cells["result"] - cells["target"]).abs() >= 1).sum()),
        "Unmatched": len(pd.read_csv(out / "unmatched.csv")),
    }


if __name__ == "__main__":
    WORK.mkdir(parents=True, exist_ok=True)
    made = tables()
    fit(*made)
    pipeline(*made, WORK / "denmark")

"""The projects that a benchmark can be given by name."""

from pathlib import Path

import bay
from harness import data
from regions import Region


def region_of(name: str) -> Region | None:
    """`24` is a generated region of so many seed areas, and `62x23` has 23 zones in each tract."""
    areas, _, zones = name.partition("x")
    return Region(int(areas), zones=int(zones or Region.zones)) if areas.isdigit() else None


def project_of(name: str) -> Path:
    """A generated region, `bay`, `napa`, a PopulationSim folder, or a public data set."""
    if region := region_of(name):
        return region.project()
    if name in ("bay", "napa"):
        return bay.project(bay.NAPA if name == "napa" else None)
    return Path(name).resolve() if Path(name).is_dir() else data() / name


def label_of(name: str) -> str:
    if region := region_of(name):
        return f"Generated, {region.areas} x {region.tracts * region.zones:,} zones"
    return Path(name).name

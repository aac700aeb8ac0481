"""Put a census project together, and write it."""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd

from popopt import labels
from popopt.census import pums
from popopt.census.catalogue import GROUP_QUARTERS, Table, read_catalogue
from popopt.census.classes import classify
from popopt.census.downloads import Downloads
from popopt.census.folder import Folder
from popopt.census.places import Place, chosen_tracts, place_of, read_county_names, read_relationship
from popopt.census.published import Cells, read_cells
from popopt.census.targets import Targets
from popopt.census.vintage import COUNTY_NAMES, Vintage
from popopt.errors import Findings, InputError, with_warnings
from popopt.files.outlines import NoMapLibraries, read_features
from popopt.files.output_folder import OutputFolder
from popopt.files.writers import write_frame
from popopt.formats.contents import PROJECT_FILE
from popopt.model.sample import Sample
from popopt.runner import Progress, silent

_LEVELS = ("tract", "block_group")
_OVER_CHANCE = 16  # as in the method `reconciled`

Source = Downloads | Folder
Published = Mapping[str, Mapping[str, Cells]]  # by table, and then by level


@dataclass(frozen=True)
class Written:
    """What `write_census_project` returns: the project's folder, its contents in words, and what to look at."""

    path: Path
    summary: str
    warnings: tuple[str, ...]

    def __fspath__(self) -> str:
        return os.fspath(self.path)


def write_census_project(
    places: str | Sequence[str],
    year: int,
    out: str | os.PathLike[str],
    *,
    tables: Sequence[str] | None = None,
    level: str | None = None,
    source: str | os.PathLike[str] | None = None,
    catalogue: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Written:
    """Write a project for places in the United States, from the five-year American Community Survey.

    Parameters
    ----------
    places
        Counties or states, by name or FIPS code, or PUMAs such as ``puma:4701501``.
    year
        The last of the five.
    tables
        Codes such as ``B19001``; by default the catalogue's usual ones. Those that give the totals are always used.
    level
        ``tract`` or ``block_group``. By default the finest that the files have.
    source
        A folder with the Bureau's files. Without one, they are downloaded into a cache.
    catalogue
        A file with more tables and columns, in the form of popopt's own catalogue.

    Returns
    -------
    Its ``path``, ``summary`` and ``warnings``. It can be given to `load_project` as it is.
    """
    if level not in (None, *_LEVELS):
        raise InputError(f"there is no level {level!r}. {labels.suggest(level, _LEVELS)}")
    if not isinstance(year, int) or not places:
        raise InputError("give one or more places, and the year as a whole number.")
    progress, findings, vintage = progress or silent, Findings(), Vintage(year)
    known = read_catalogue(None if catalogue is None else Path(catalogue))
    chosen = known.chosen(tables.split(",") if isinstance(tables, str) else tables)
    files = Downloads(vintage, progress) if source is None else Folder(vintage, Path(source))
    with with_warnings(findings.warnings), OutputFolder(Path(out), expected=[PROJECT_FILE]) as folder:
        listed = [places] if isinstance(places, str | int) else places
        found = list(dict.fromkeys(place_of(str(text), partial(_county_names, files)) for text in listed))
        states = sorted({place.state for place in found})
        census = read_relationship(files.relationship(), found)
        published = _published(chosen, files, states, progress)
        counted = _household_total(chosen, published)
        zones = _zones(found, census, counted, chosen, published, level, findings)

        progress("read the PUMS", 0, 1)
        paths = {
            of: list(dict.fromkeys(p for s in states for p in files.pums(of, s))) for of in ("households", "persons")
        }
        records = pums.read_pums(paths, set(zones["puma"]), known, chosen)
        pums.check_years(records, vintage, findings)
        if lacking := [name for name in known.kept_by_user if name not in {*records.households, *records.persons}]:
            findings.warn(f"the PUMS files lack {labels.some(lacking)}, which the catalogue would `keep`.")
        sample_tables, targets = _sample_and_targets(records, zones, counted, chosen, published, findings)

        for name, table in (sample_tables | {"zones.csv": zones} | targets.files).items():
            write_frame(folder.file(f"data/{name}"), table)
        description = f"{labels.some([place.name for place in found], 20)}: ACS {year - 4}-{year}"
        text = (
            Path(__file__)
            .with_name("project.yaml")
            .read_text("utf-8")
            .format(
                description=json.dumps(description, ensure_ascii=False),
                vacant=records.vacant,
                group_quarters=pums.IN_GROUP_QUARTERS,
                levels=", ".join(zones),
                outlines=_outlines(files, states, folder, findings),
                over_chance=_OVER_CHANCE,
                targets="\n".join(
                    f"\n  {line}" if line.startswith("# ") and line[2] != " " else f"  {line}" for line in targets.lines
                ),
            )
        )
        folder.file(PROJECT_FILE).write_text(text, "utf-8")
    return Written(Path(out), f"{description}, {_size(zones, targets)}", tuple(findings.warnings))


def _county_names(files: Source, state: str) -> Mapping[str, str]:
    if (path := files.county_names()) is not None:
        return read_county_names(path, state)
    try:
        fields = read_features(files.outlines(state)).fields
        return dict(zip(state + labels.column(fields, "COUNTYFP"), labels.column(fields, "NAMELSADCO"), strict=True))
    except InputError:
        raise InputError(
            f"no file in the folder names the counties. Give the FIPS code, or add www2.census.gov/{COUNTY_NAMES}."
        ) from None


def _published(chosen: Mapping[str, Table], files: Source, states: list[str], progress: Progress) -> Published:
    published, findings = {}, Findings()
    for done, (code, table) in enumerate(chosen.items()):
        progress(f"read {code}", done, len(chosen))
        # A folder's gaps are listed together. A server that fails once would only fail again.
        paths = files.tables(code) if isinstance(files, Downloads) else None
        with findings.collect(f"{code} (see --tables)"):
            published[code] = read_cells(code, table, paths or files.tables(code), states)
    findings.raise_errors()
    return published


def _household_total(chosen: Mapping[str, Table], published: Published) -> str:
    """The table that gives it at the finest level. All tables of households have the same."""
    codes = [code for code, table in chosen.items() if table.of == "households" and table.total is not None]
    return max(codes, key=lambda code: "block_group" in published[code])


def _zones(
    places: Sequence[Place],
    census: pd.DataFrame,
    counted: str,
    chosen: Mapping[str, Table],
    published: Published,
    level: str | None,
    findings: Findings,
) -> pd.DataFrame:
    totals = {name: cells.estimates[chosen[counted].total] for name, cells in published[counted].items()}
    by_tract = totals["tract"] if "tract" in totals else totals["block_group"].groupby(lambda id: id[:11]).sum()
    zones = chosen_tracts(places, census, by_tract, f"the table {counted}", findings)
    groups = pd.Series(totals["block_group"].index if "block_group" in totals else [], dtype=labels.TEXT)
    if level == "tract":
        return zones
    incomplete = zones["tract"][
        ~zones["tract"].isin(groups.str[:11]) | zones["tract"].isin(_with_gaps(totals, published))
    ]
    if incomplete.empty:
        return zones.merge(pd.DataFrame({"tract": groups.str[:11], "block_group": groups}))
    fault = f"the files of {counted} lack block groups of the tracts {labels.some(incomplete, 3)}"
    if level is not None or "tract" not in totals:
        raise InputError(f"{fault}. Add them, or choose --level tract with files that have the tracts.")
    findings.warn(f"the zones are tracts, as {fault}.")
    return zones


def _with_gaps(households: Mapping[str, pd.Series], published: Published) -> set[str]:
    """The tracts whose block groups do not add up to them, or lack one that another table has."""
    if "block_group" not in households:
        return set()
    by_group = households["block_group"]
    listed = {
        id for table in published.values() if "block_group" in table for id in table["block_group"].estimates.index
    }
    tracts = {id[:11] for id in listed - set(by_group.index)}
    if "tract" in households:
        short = households["tract"] - by_group.groupby(lambda id: id[:11]).sum()
        tracts |= set(short.index[short > 0])
    return tracts


def _sample_and_targets(
    records: pums.Pums,
    zones: pd.DataFrame,
    counted: str,
    chosen: Mapping[str, Table],
    published: Published,
    findings: Findings,
) -> tuple[dict[str, pd.DataFrame], Targets]:
    sample = Sample(
        records.households, records.persons, id=pums.ID, weight="weight", group_quarters=pums.IN_GROUP_QUARTERS
    )
    tables = {"households": sample.records, "persons": sample.persons}
    targets = Targets(zones, float(f"{_OVER_CHANCE * sample.prior.mean():.2g}"), findings)
    for code in (counted, GROUP_QUARTERS):
        targets.add_hard_total(code, chosen[code], published[code])
    if targets.files["total_group_quarters.csv"]["total"].any() and not sample.is_group_quarters.any():
        raise InputError(
            "the PUMS files have no record of group quarters, and the place has some. Give the whole files."
        )
    for code in [code for code, table in chosen.items() if table.of == "persons" and table.total is not None][:1]:
        targets.add_person_total(code, chosen[code], published[code])
    for code, table in chosen.items():
        if table.classes and table.of in tables:
            if labels.find_column(tables[table.of], table.name) is not None:
                raise InputError(f"the sample has a column {table.name} already. Give the table {code} another `name`.")
            classes = classify(code, table, sample)
            tables[table.of] = tables[table.of].assign(**{table.name: classes.of_rows})
            targets.add_classes(code, table, published[code], classes)
    return {f"{of}.csv": table for of, table in tables.items()}, targets


def _outlines(files: Source, states: list[str], folder: OutputFolder, findings: Findings) -> str:
    """The lines of the project file that name them."""
    try:
        paths = [files.outlines(state) for state in states]
        with suppress(NoMapLibraries):  # a run says so
            for path in paths:
                read_features(path)
    except InputError as error:
        findings.warn(f"the report will have no maps: {error}")
        return ""
    for path in paths:
        shutil.copyfile(path, folder.file(f"data/{path.name}"))
    return f"  outlines: {{file: [{', '.join(path.name for path in paths)}], level: tract}}   # for the report's maps\n"


def _size(zones: pd.DataFrame, targets: Targets) -> str:
    households, residents = (targets.files[f"total_{of}.csv"]["total"].sum() for of in ("households", "group_quarters"))
    areas = labels.counted(len(zones), zones.columns[-1].replace("_", " "))
    return f"{households:,.0f} households and {residents:,.0f} residents of group quarters in {areas}"

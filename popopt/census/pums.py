"""The sample: the PUMS records of some PUMAs, with the catalogue's columns."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from popopt import labels
from popopt.census import streams
from popopt.census.catalogue import Catalogue, NewColumn, Table
from popopt.census.vintage import Vintage
from popopt.errors import Findings, InputError
from popopt.model.expression import Scope

ID, KIND = "SERIALNO", "TYPEHUGQ"
IN_GROUP_QUARTERS = f"{KIND} > 1"
_ALWAYS = {"households": (ID, "STATE", "PUMA", "WGTP", KIND), "persons": (ID, "STATE", "PUMA", "SPORDER", "PWGTP")}


class Pums(NamedTuple):
    households: pd.DataFrame  # occupied units, and a record for each resident of group quarters
    persons: pd.DataFrame
    vacant: int


def read_pums(
    paths: Mapping[str, Sequence[Path]], pumas: Collection[str], catalogue: Catalogue, tables: Mapping[str, Table]
) -> Pums:
    """``paths`` has the files of households and of persons."""
    records, findings = {}, Findings()
    for of in _ALWAYS:
        needed = dict.fromkeys(_ALWAYS[of], "every project")
        for code, table in tables.items():
            needed = {name: f"the table {code}" for name, file in catalogue.needs(table) if file == of} | needed
        with findings.collect():
            parts = [_records(path, pumas, needed, getattr(catalogue.keep, of), catalogue) for path in paths[of]]
            records[of] = _with_numbers(pa.concat_tables(chain(*parts), promote_options="default"))
    findings.raise_errors()
    homes, persons = records["households"], records["persons"].drop(columns="puma")
    if lacking := sorted(set(pumas) - set(homes["puma"])):
        names = labels.some(path.name for path in paths["households"])
        raise InputError(
            f"{names} has no record of PUMA {labels.some(lacking)}. Is it the whole state's, and of this year?"
        )
    return _occupied(homes, persons[persons[ID].isin(homes[ID])], catalogue)


def _records(
    path: Path, pumas: Collection[str], needed: Mapping[str, str], kept: Sequence[str], catalogue: Catalogue
) -> list[pa.Table]:
    def puma_of(block: Any) -> pa.Array:
        return pc.binary_join_element_wise(
            pc.utf8_lpad(block["STATE"], 2, "0"), pc.utf8_lpad(block["PUMA"], 5, "0"), ""
        )

    today = {old: new for new, olds in catalogue.renamed.items() for old in olds}
    chosen, parts = pa.array(list(pumas), pa.string()), []
    with streams.reading(path):
        for file in streams.tables_in(path):
            header = [today.get(name, name) for name in streams.header_of(file, ",")]
            _require_columns(path, header, needed)
            rows = streams.some_rows(
                file, header, [*needed, *kept], ",", lambda block: pc.is_in(puma_of(block), chosen)
            )
            parts.append(rows.append_column("puma", puma_of(rows)).drop_columns(["STATE", "PUMA"]))
    if not parts:
        raise InputError(f"{path} holds no CSV file. Fetch it again.")
    return parts


def _require_columns(path: Path, header: list[str], needed: Mapping[str, str]) -> None:
    if "PUMA" not in header and any(name.startswith("PUMA") for name in header):
        raise InputError(f"{path.name} is split between the PUMAs of two censuses. Give the sample of the chosen year.")
    faults = []
    for name, user in needed.items():
        if name not in header:
            remedy = "Give the Bureau's whole file" + (
                "." if user == "every project" else ", or leave it out of --tables."
            )
            if close := labels.misspelling_of(name, set(header) - set(needed)):
                remedy += f" Or did the catalogue mean {close}?"
            faults.append(f"{path.name} has no column {name}, which {user} needs. {remedy}")
    if faults:
        raise InputError(*faults)


def _with_numbers(table: pa.Table) -> pd.DataFrame:
    """Codes such as 01 become numbers, as the conditions have them. Ids, and codes with letters, stay."""
    columns = {}
    for name in table.column_names:
        text = pc.utf8_trim_whitespace(table[name])
        text = pc.if_else(pc.is_in(text, pa.array(["", "NA"])), None, text)
        if (
            name not in (ID, "puma", "OCCP")
            and pc.all(pc.match_substring_regex(text, r"^-?\d{1,15}$"), min_count=0).as_py()
        ):
            columns[name] = pd.Int64Dtype().__from_arrow__(text.cast(pa.int64()))
        else:
            columns[name] = pd.array(text, dtype=labels.TEXT)
    return pd.DataFrame(columns)


def _occupied(homes: pd.DataFrame, persons: pd.DataFrame, catalogue: Catalogue) -> Pums:
    """A vacant unit has no persons. A record of group quarters has one, and only that person has a weight."""
    is_occupied = homes[ID].isin(persons[ID])
    if "NP" in homes:
        listed = persons[ID].value_counts().reindex(homes[ID], fill_value=0).to_numpy()
        if (unjoined := homes[ID][(homes["NP"] != listed).fillna(False)]).size:
            raise InputError(
                f"{len(unjoined):,} occupied homes have no persons in the PUMS, or not as many as their NP says "
                f"({labels.some(unjoined, 3)}). Give both whole files of one release."
            )
    homes = homes[is_occupied].reset_index(drop=True)
    persons = persons.sort_values([ID, "SPORDER"], ignore_index=True)
    householders = persons.drop_duplicates(ID).set_index(ID).reindex(homes[ID]).reset_index()
    homes.insert(1, "weight", homes.pop("WGTP").where(homes[KIND] == 1, householders["PWGTP"]))
    homes.insert(1, "puma", homes.pop("puma"))
    if "ADJINC" in homes and (labels.numbers(homes["ADJINC"], "ADJINC") < 10).all():
        homes["ADJINC"] = (1e6 * labels.numbers(homes["ADJINC"], "ADJINC")).round()  # the API gives it as a factor
    for name, new in catalogue.columns.items():
        known = homes if new.of_household else persons
        if all(column.name in known for column in new.expression.columns):
            homes[name] = _new_column(new, homes, householders, persons)
    return Pums(homes, persons.drop(columns="PWGTP"), int((~is_occupied).sum()))


def _new_column(new: NewColumn, homes: pd.DataFrame, householders: pd.DataFrame, persons: pd.DataFrame) -> np.ndarray:
    if new.sum_of_persons is None:
        return new.expression.values(Scope.of(homes if new.of_household else householders)).round(2)
    amounts = np.nan_to_num(new.expression.values(Scope.of(persons)))
    return np.bincount(pd.Index(homes[ID]).get_indexer(persons[ID]), amounts, len(homes))


def check_years(pums: Pums, vintage: Vintage, findings: Findings) -> None:
    """The Bureau's files have the same name in every year, but an id begins with the year of its interview."""
    years = pd.to_numeric(pums.households[ID].str.extract(r"^(20\d\d)\w{9}$")[0]).dropna()
    if len(years) and (years.max() != vintage.year or years.min() < vintage.year - 4):
        raise InputError(
            f"the PUMS files are of {years.min():.0f} to {years.max():.0f}, and --year is {vintage.year}. "
            "Give the files of that year's release."
        )
    if len(years) and years.min() > vintage.year - 4:
        findings.warn(f"the PUMS files have no record from before {years.min():.0f}, and the tables are of five years.")

"""From the names of places to their tracts, and from tracts to PUMAs."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from popopt import labels
from popopt.census.states import PLANNING_REGIONS, STATES, postal
from popopt.errors import Findings, InputError
from popopt.files.tables import read_table

_KINDS = r" (county|parish|city and borough|borough|census area|municipality|municipio|planning region|city)$"
_WATER = "99"  # how the code of a tract begins that is all water
_FORMS = "Give a county as 'Knox County, TN' or 47093, a state as Tennessee, TN or 47, or a PUMA as puma:4701501."

Names = Callable[[str], Mapping[str, str]]  # the names of a state's counties, by FIPS code


class Place(NamedTuple):
    name: str
    code: str  # of 2 digits for a state, 5 for a county and 7 for a PUMA

    @property
    def state(self) -> str:
        return self.code[:2]

    def holds(self, tracts: pd.DataFrame) -> pd.Series:
        if len(self.code) == 7:
            return tracts["puma"] == self.code
        return tracts["tract"].str.startswith(self.code) | tracts["as_in_census"].str.startswith(self.code)


def place_of(text: str, names: Names) -> Place:
    text = text.strip()
    code = re.sub(r"^puma:\s*(\d\d)-", r"puma:\1", text.lower()).removeprefix("puma:").strip()
    if code.isdigit():
        widths = (6, 7) if code != text else (1, 2, 4, 5)
        code = code.zfill({1: 2, 4: 5, 6: 7}.get(len(code), 0)) if len(code) in widths else ""
        if code[:2] not in STATES:
            raise InputError(f"{text!r} is no code of a place. {_FORMS}")
        return Place({2: STATES[code[:2]][1], 5: f"county {code}", 7: f"PUMA {code}"}[len(code)], code)
    if re.fullmatch(r"[BC]\d{5}[A-Z]*,?", text.upper()):
        raise InputError(f"{text!r} is a table, and no place. Give --tables with commas and no spaces: B01001,B19001.")
    county, _, state_name = text.rpartition(",")
    if not county and re.fullmatch(r".+ [A-Z]{2}", text):
        county, _, state_name = text.rpartition(" ")
    state = _state(state_name)
    if not county:
        return Place(STATES[state][1], state)
    if (_plain(county), state) == ("washington", "11"):
        return Place(STATES[state][1], state)
    regions = {code: f"{name} Planning Region" for code, name in PLANNING_REGIONS.items() if code[:2] == state}
    return _county(county, {**names(state), **regions}, state)


def _plain(name: str) -> str:
    unaccented = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    return " ".join(re.sub(r"[.']", "", unaccented).replace("saint ", "st ").split())


def _state(name: str) -> str:
    for code, spellings in STATES.items():
        if _plain(name) in map(_plain, spellings):
            return code
    close = labels.nearest(name, (full for _, full in STATES.values()), 0.75)
    raise InputError(f"there is no state {name.strip()!r}. " + (f"Did you mean {close!r}?" if close else _FORMS))


def _county(name: str, known: Mapping[str, str], state: str) -> Place:
    found = [code for code, own in known.items() if _plain(own) == _plain(name)]
    found = found or [code for code, own in known.items() if re.sub(_KINDS, "", _plain(own)) == _plain(name)]
    if len(found) > 1:
        raise InputError(f"{name!r} could mean {labels.some(known[code] for code in found)}. Write it in full.")
    if not found:
        bare = {re.sub(_KINDS, "", _plain(own)): own for own in known.values()}
        close = labels.nearest(re.sub(_KINDS, "", _plain(name)), bare)
        remedy = labels.suggest(name, sorted(known.values())) if close is None else f"Did you mean {bare[close]!r}?"
        raise InputError(f"{STATES[state][1]} has no county {name!r}. {remedy}")
    return Place(f"{known[found[0]]}, {postal(state)}", found[0])


def read_county_names(path: Path, state: str) -> dict[str, str]:
    table = read_table(path, text=["STATEFP", "COUNTYFP"])
    own = table[table["STATEFP"].str.zfill(2) == state]
    return dict(zip(state + own["COUNTYFP"].str.zfill(3), labels.column(own, "COUNTYNAME"), strict=True))


def read_relationship(path: Path, places: Sequence[Place]) -> pd.DataFrame:
    """The tracts of the places' states as the census drew them, with their PUMAs."""
    widths = {"STATEFP": 2, "COUNTYFP": 3, "TRACTCE": 6, "PUMA5CE": 5}
    table = read_table(path, text=list(widths))
    state, county, tract, puma = (_codes(table, name).str.zfill(width) for name, width in widths.items())
    tracts = pd.DataFrame(
        {"tract": state + county + tract, "as_in_census": state + county + tract, "puma": state + puma}
    )
    tracts = tracts[state.isin([place.state for place in places])]
    for place in places:
        if place.code not in PLANNING_REGIONS and not place.holds(tracts).any():
            raise InputError(
                f"{path.name} has no tract of {place.name}. Check its code: those of PUMAs change at each census."
            )
    return tracts


def _codes(table: pd.DataFrame, name: str) -> pd.Series:
    codes = labels.column(table, name).str.replace(r"\.0+$", "", regex=True)
    if not (is_code := codes.str.fullmatch("[0-9]+").fillna(False).to_numpy(bool)).all():
        rows = labels.some(np.flatnonzero(~is_code) + 1)
        raise InputError(
            f"{labels.source(table, 'the tracts')}: {name} is no code in data rows {rows}. Fetch it again."
        )
    return codes


def chosen_tracts(
    places: Sequence[Place], census: pd.DataFrame, people: pd.Series, source: str, findings: Findings
) -> pd.DataFrame:
    """Each tract of the places, with its PUMA. ``people`` is not zero for the published tracts that have any."""
    tracts = _joined(people.index, census)
    tracts = tracts[np.logical_or.reduce([place.holds(tracts) for place in places])]
    guessed = tracts[tracts["is_guess"] & (people[tracts["tract"]].to_numpy() > 0)]
    if len(guessed):
        findings.warn(
            f"the tracts {labels.some(guessed['tract'])} are not in the file of tracts and PUMAs, as happens to those "
            "that were renumbered. Each got the PUMA of the nearest number in its county. Check them in data/zones.csv."
        )
    for place in places:
        expected = census["tract"][place.holds(census) & ~census["tract"].str[5:].str.startswith(_WATER)]
        lacking = expected[~expected.isin(tracts["as_in_census"])]
        # One tract that was renumbered may have taken the place of two.
        if len(lacking) > 2 * tracts["is_guess"].sum() or not place.holds(tracts).any():
            raise InputError(
                f"{source} lacks {len(lacking):,} of the {len(expected):,} tracts of {place.name} "
                f"({labels.some(lacking, 3)}). Give tables that cover it, or choose a smaller place, such as a PUMA."
            )
    return tracts[["puma", "tract"]].sort_values(["puma", "tract"], ignore_index=True)


def _joined(published: pd.Index, census: pd.DataFrame) -> pd.DataFrame:
    puma_of = dict(zip(census["tract"], census["puma"], strict=True))
    # Connecticut's counties changed in 2022, and its tracts kept their numbers.
    of_connecticut = {tract[5:]: tract for tract in puma_of if tract.startswith("09")}
    rows = []
    for tract in published:
        known = of_connecticut.get(tract[5:], tract) if tract[:5] in PLANNING_REGIONS else tract
        nearest = known
        if known not in puma_of:
            neighbours = [other for other in puma_of if other[:5] == tract[:5]] or list(puma_of)
            nearest = min(neighbours, key=lambda other: abs(int(other) - int(tract)))
        rows.append((tract, known, puma_of[nearest], nearest != known))
    return pd.DataFrame(rows, columns=["tract", "as_in_census", "puma", "is_guess"])

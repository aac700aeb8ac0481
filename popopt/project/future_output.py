"""The files and the report's sections of scenarios, demand, local changes and evolution."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import pandas as pd

from popopt import labels
from popopt.column_names import SEED_ID
from popopt.compile.arrays import Compiled
from popopt.files.spellings import spellings_of, with_spellings
from popopt.files.writers import write_frame
from popopt.forecast.evolution import Evolution
from popopt.forecast.scenarios import changes
from popopt.formats.contents import LocalChange
from popopt.model.residents import Residents
from popopt.output import layout
from popopt.output.options import Output
from popopt.output.tables import Place, below
from popopt.project.result import Result, main_part
from popopt.report import charts
from popopt.report.page import Section
from popopt.synthesis.presentation import outcome_of


def write_future(result: Result, output: Output, place: Place) -> None:
    compiled = outcome_of(result.fit).compiled
    if _comparable(result):
        write_frame(place("scenarios.csv"), _scenario_totals(result).round(6))
    if result.demand is not None:
        write_frame(place("demand.csv"), result.demand)
    for name, residents in result.repopulated.items():
        _write_residents(residents, compiled, output, below(place, f"repopulate/{name}"))
    if result.evolution is not None:
        write_evolution(result.evolution, output, place, lambda own, at: _write_residents(own, compiled, output, at))


def write_evolution(
    evolution: Evolution, output: Output, place: Place, write_year: Callable[[Residents, Place], None]
) -> None:
    last_year = evolution.accounts["year"].iloc[-1]
    for year, residents in {**evolution.kept, last_year: evolution.residents}.items():
        write_year(residents, below(place, f"evolution/{year}"))
    write_frame(place(f"evolution/events.{output.format}"), evolution.events)
    write_frame(place("evolution/accounts.csv"), evolution.accounts)
    if len(evolution.wages):
        write_frame(place("evolution/wages.csv"), evolution.wages)


def _write_residents(residents: Residents, compiled: Compiled, output: Output, place: Place) -> None:
    """Without the sample's columns that the output withholds. Ids, zones and columns from elsewhere stay."""
    needed = [residents.id, residents.person_id, SEED_ID, *compiled.zones]
    for of in ("households", "persons"):
        table = getattr(residents, of)
        if table is None:
            continue
        withheld = []
        if of in layout.tables_of(compiled):
            withheld = layout.withheld(compiled, of, output.columns(of, compiled.sample))
        hidden = {labels.fold(name) for name in withheld} - {labels.fold(name) for name in needed}
        kept = [name for name in table if labels.fold(name) not in hidden]
        of_sample = spellings_of(layout.attributes(compiled, of, None)) if of in layout.tables_of(compiled) else {}
        write_frame(place(f"{of}.{output.format}"), with_spellings(table[kept], spellings_of(table) or of_sample))


def _comparable(result: Result) -> dict[str, Result]:
    """The scenarios that have the base's sample and zones."""
    base = outcome_of(result.fit).compiled
    return {
        name: own
        for name, own in result.scenarios.items()
        if outcome_of(own.fit).compiled.has_sample_and_zones_of(base)
    }


def _scenario_totals(result: Result) -> pd.DataFrame:
    parts = {
        name: changes(result.fit, own.fit).rename(columns={"scenario": "total"})
        for name, own in _comparable(result).items()
    }
    return pd.concat(parts, names=["scenario"]).reset_index("scenario")


def scenarios_section(result: Result) -> Section:
    said = [
        f"{name} ({main_part(own).household_weights.sum():,.0f} households, {own.fit.iterations} iterations)"
        for name, own in result.scenarios.items()
    ]
    text = f"Scenarios, each in a folder of its own: {', '.join(said)}."
    if not _comparable(result):
        return Section("Scenarios", text)
    table: dict[str, pd.Series] = {}
    for name, own in _scenario_totals(result).groupby("scenario", sort=False):
        table |= {"Control": own["control"], "Base": own["base"], f"Change in {name}": own["change"]}
    return Section("What the scenarios change", text, table=pd.DataFrame(table).round(1))


def demand_section(demand: pd.DataFrame) -> Section:
    totals = demand.pivot_table("demand", ["model", "alternative"], "scenario", "sum", sort=False)
    table = totals.round().reset_index().rename(columns=str.capitalize)
    return Section("Demand", "Demand by sample enumeration is in demand.csv, by zone.", table=table)


def local_changes_section(
    entries: Sequence[LocalChange], before: Mapping[str, Residents], after: Mapping[str, Residents]
) -> Section:
    rows, said = [], []
    for entry in entries:
        old, new = before[entry.name], after[entry.name]
        kept = int(new.households[new.id].isin(old.households[old.id]).sum())
        removed, added = len(old.households) - kept, len(new.households) - kept
        rows.append((entry.name, entry.mode, kept, removed, added))
        said.append(f"{entry.name} ({removed:,} households removed, {added:,} added)")
    table = pd.DataFrame(rows, columns=["Change", "Mode", "Households kept", "Removed", "Added"])
    return Section("Local changes", f"Local changes: {', '.join(said)}.", table=table)


def evolution_section(evolution: Evolution) -> Section:
    accounts, events = evolution.accounts, evolution.events["event"].value_counts().loc[lambda counts: counts > 0]
    first, last = accounts.iloc[0], accounts.iloc[-1]
    text = (
        f"Evolved from {first['persons_at_start']:,} persons to {last['persons_at_end']:,} "
        f"at the end of {last['year']}, with {len(evolution.events):,} events."
    )
    table = accounts.astype({"year": labels.TEXT}).rename(columns=lambda name: name.replace("_", " ").capitalize())
    return Section("Evolution", text, {"Events in all years": charts.bars(list(events.index), events, "Events")}, table)

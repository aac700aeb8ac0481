"""Read a PopGen project as it is."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import pandas as pd

from popopt import labels
from popopt.errors import InputError
from popopt.files.spellings import key_column, spellings_of, with_spellings
from popopt.files.yaml_file import valued
from popopt.formats.contents import Contents, Future, Scenario
from popopt.formats.inputs import Files, Places
from popopt.model.geography import Geography
from popopt.model.sample import Sample
from popopt.model.target import Target
from popopt.synthesis.problem import Problem
from popopt.synthesis.settings import NO_ROUNDING, Settings

_UNITS = {"household": "households", "groupquarter": "group_quarters", "person": "persons"}
_OF_ITS_MACHINERY = ("parameters", "outputs", "apply_cross_level", "apply_region_controls")


def read_popgen(path: Path, settings: dict[str, Any], places: Places, files: Files) -> Contents:
    """The first scenario is the base, and the others are scenarios that stand by themselves."""
    try:
        project = settings["project"]
        readers = [_Reader(path, project, scenario, places, files) for scenario in project["scenario"]]
        first, scenarios = readers[0].problem(), list[Scenario]()
        for number, reader in enumerate(readers[1:], 2):
            name = _folder_name(reader.scenario.get("description"), number, [own.name for own in scenarios])
            with files.findings.collect():
                scenarios.append(Scenario(name, reader.problem(), None, {}, reader.is_whole))
        files.findings.raise_errors()
        chosen = Settings(method="reconciled", rounding=None if readers[0].is_whole else NO_ROUNDING)
        return Contents(first, chosen, Future(scenarios), str(readers[0].scenario.get("description") or ""))
    except (KeyError, IndexError) as error:
        raise InputError(f"{path.name}: this PopGen configuration lacks `{error.args[0]}`. Add it.") from None
    except (TypeError, AttributeError):
        raise InputError(
            f"{path.name}: a section is empty or has the wrong form. Compare it with PopGen's tutorial."
        ) from None


def _folder_name(description: Any, number: int, taken: list[str]) -> str:
    name = re.sub(r"[^\w+-]+", "_", str(description or "")).strip("_")[:60] or "scenario"
    return name if labels.find_column(taken, name) is None and description else f"{name}_{number}"


class _Reader:
    """Of one scenario."""

    def __init__(
        self, path: Path, project: dict[str, Any], scenario: dict[str, Any], places: Places, files: Files
    ) -> None:
        self.path, self.places, self.files, self.findings = path, places, files, files.findings
        self.folder = Places().data_file(path.parent, str(project.get("location") or "."))
        inputs, self.scenario = project["inputs"], scenario
        self.names, self.where, self.entities = inputs["column_names"], inputs["location"], list(inputs["entities"])
        asked = [valued(own.get("synthesize")) for own in (scenario, project)]
        self.is_whole = bool(next((own for own in asked if own is not None), True))

    def table(self, name: Any, **options: Any) -> pd.DataFrame:
        path = self.places.data_file(self.folder, str(name))
        if self.places.data and not path.exists():
            path = self.places.data_file(self.folder, Path(str(name).replace("\\", "/")).name)
        return self.files.table(path, as_pandas=True, **options)

    def problem(self) -> Problem:
        for entity in set(self.entities) - set(_UNITS):
            raise InputError(f"{self.path.name}: unknown entity {entity!r}. {labels.suggest(entity, _UNITS)}")
        if idle := [key for key in _OF_ITS_MACHINERY if key in self.scenario]:
            note = (
                f"{self.path.name}: these steer PopGen's own procedure, as `--method popgen` does: {', '.join(idle)}."
            )
            self.files.notes += [] if note in self.files.notes else [note]
        read = ("description", "synthesize", "control_variables", "geos_to_synthesize", *_OF_ITS_MACHINERY)
        if unknown := [key for key in self.scenario if key not in read]:
            self.findings.warn(f"{self.path.name}: these settings have no effect: {labels.some(unknown)}.")
        geo, region, seed = self.names["geo"], self.names.get("region"), self.names.get("sample_geo")
        crosswalk = sample = geography = None
        levels, seeded, everywhere = [geo], False, None
        with self.findings.collect():
            everywhere, levels, seeded = self.crosswalk(geo, region, seed)
            crosswalk = self.chosen(everywhere, geo, region)
            geography = Geography(crosswalk, levels)
        with self.findings.collect():
            sample = self.sample(seed if seeded else None)
        targets = []
        for kind, variables in self.scenario["control_variables"].items():
            for entity in self.entities if variables and crosswalk is not None else ():
                with self.findings.collect():
                    targets += self.targets(kind, entity, variables.get(entity) or [], everywhere, crosswalk)
        if self.findings.errors or sample is None:
            raise self.files.incomplete(sample, geography, targets, crosswalk, levels)
        return Problem(sample, geography, _with_hard_totals(targets, geo), borrow=seeded)

    def crosswalk(self, geo: str, region: str | None, seed: str | None) -> tuple[pd.DataFrame, list[str], bool]:
        """The zones, the levels, and whether each zone has one sample area."""
        maps = self.where["geo_corr_mapping"]
        table, levels = self.table(maps["geo_to_sample"]), [geo]
        zones, areas = key_column(table, geo), key_column(table, seed)
        seeded = bool(areas.groupby(zones).nunique().max() == 1 and not areas.map(labels.fold).eq("-1").any())
        if not seeded:
            self.findings.warn(
                f"{maps['geo_to_sample']} does not give each {geo} one {seed}, so all use the whole sample."
            )
        crosswalk = pd.DataFrame({geo: zones, seed: areas}).drop_duplicates(geo)
        if maps.get("region_to_geo") and region != geo:
            parents = self.table(maps["region_to_geo"]).drop_duplicates()
            own = labels.match(key_column(parents, geo), crosswalk[geo])
            if len(
                unmatched := [
                    *key_column(parents, geo)[own < 0],
                    *crosswalk[geo].drop(crosswalk.index[own[own >= 0]]),
                ]
            ):
                raise InputError(
                    f"{geo} {labels.some(unmatched)} must be in both {maps['region_to_geo']} and "
                    f"{maps['geo_to_sample']}."
                )
            crosswalk, levels = (
                crosswalk.take(own).assign(**{str(region): key_column(parents, region).array}),
                [str(region), geo],
            )
        crosswalk.attrs = {"source": maps.get("region_to_geo") or maps["geo_to_sample"]}
        return crosswalk, levels, seeded

    def chosen(self, crosswalk: pd.DataFrame, geo: str, region: str | None) -> pd.DataFrame:
        for kind, level in (("region", region), ("geo", geo)):
            choice = (self.scenario.get("geos_to_synthesize") or {}).get(kind) or {}
            if choice.get("ids") and not valued(choice.get("all_ids")) and level in crosswalk:
                known = crosswalk[level].unique()
                if ((found := labels.match(choice["ids"], known)) < 0).any():
                    raise InputError(
                        f"{self.path.name}: geos_to_synthesize names a {level} that is not mapped: "
                        f"{labels.some(pd.Index(choice['ids'])[found < 0])}."
                    )
                crosswalk = crosswalk[crosswalk[level].isin(known[found])]
        return crosswalk

    def sample(self, seed: str | None) -> Sample | None:
        tables = {}
        for entity in self.entities:
            with self.findings.collect():
                tables[entity] = self.table(self.where["sample"][entity])
        if len(tables) < len(self.entities):
            return None
        homes, condition = tables.get("household"), None
        if "groupquarter" in tables:
            kind = labels.free_name("entity", [name for table in tables.values() for name in table])
            parts = [
                tables[e].astype(dict.fromkeys(tables[e].select_dtypes("integer"), "Int64")).assign(**{kind: e})
                for e in tables
                if e != "person"
            ]
            homes, condition = pd.concat(parts, ignore_index=True), f"{kind} == 'groupquarter'"
            homes.attrs = {"source": " and ".join(part.attrs["source"] for part in parts)}
            homes = with_spellings(homes, {**spellings_of(parts[-1]), **spellings_of(parts[0])})
        key = self.names["hid"] if homes is not None else None
        persons = tables.get("person")
        number = None if homes is None or persons is None else labels.find_column(persons, self.names.get("pid"))
        return Sample(homes, persons, id=key, seed_area=seed, group_quarters=condition, person_number=number)

    def targets(
        self, kind: str, entity: str, variables: list[Any], everywhere: pd.DataFrame, crosswalk: pd.DataFrame
    ) -> list[Target]:
        if not variables:
            return []
        name, level = self.where["marginals"][kind][entity], self.names[kind]
        table = self.table(name, header_rows=3, skip_rows=0, counts=True)
        if level not in crosswalk:
            raise InputError(
                f"{name} has targets by {level}, but no `region_to_geo` file maps the zones to it. Add one."
            )
        table = (
            table.set_axis(pd.Index(key_column(table, table.columns[0])).rename(level)).iloc[:, 1:].droplevel(2, axis=1)
        )
        left_out = everywhere[level][~everywhere.index.isin(crosswalk.index)].unique()
        if len(cut := crosswalk[level][crosswalk[level].isin(left_out)].unique()):
            self.findings.warn(
                f"{name}: the targets of {level} {labels.some(cut)} are not used, as only some of its zones are chosen."
            )
        is_mapped = labels.match(table.index, everywhere[level].unique()) >= 0
        if is_mapped.any() and not is_mapped.all():
            self.findings.warn(
                f"{name}: left out {level} {labels.some(table.index[~is_mapped])}, which no mapping has."
            )
            table = table[is_mapped]
        table, targets = table[labels.match(table.index, left_out) < 0], []
        for variable in (item for group in variables for item in (group if isinstance(group, list) else [group])):
            found = labels.find_column(known := table.columns.unique(0), variable)
            if found is None:
                raise InputError(f"{name} has no variable {variable!r}. {labels.suggest(variable, known)}")
            if len(table):
                targets.append(
                    Target(table[found].rename_axis(columns=variable), level, of=_UNITS[entity], by=variable)
                )
        return targets


def _with_hard_totals(targets: list[Target], geo: str) -> list[Target]:
    """PopGen has no total of its own. The sum of the variable with the fewest categories is taken as one."""
    totals = []
    for of in ("households", "group_quarters"):
        if own := [target for target in targets if target.of == of and target.level == geo]:
            source = min(own, key=lambda target: target.values.shape[1])
            totals.append(
                Target(labels.sums_by(source.cells, source.cells.index.get_level_values(0)), geo, of=of, hard=True)
            )
    return totals + targets

"""Read a PopGen project as it is."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from popopt import labels
from popopt.errors import InputError
from popopt.formats.contents import Contents
from popopt.formats.inputs import Files
from popopt.model.geography import Geography
from popopt.model.sample import Sample
from popopt.model.target import Target
from popopt.synthesis.problem import Problem
from popopt.synthesis.settings import Settings

_UNITS = {"household": "households", "groupquarter": "group_quarters", "person": "persons"}
_IDLE = ("parameters", "outputs", "apply_cross_level", "synthesize")


def read_popgen(path: Path, settings: dict[str, Any], files: Files) -> Contents:
    try:
        return _Reader(path, settings["project"], files).project()
    except (KeyError, IndexError) as error:
        raise InputError(f"{path.name}: this PopGen configuration lacks `{error.args[0]}`. Add it.") from None
    except (TypeError, AttributeError):
        raise InputError(
            f"{path.name}: a section is empty or has the wrong form. Compare it with PopGen's tutorial."
        ) from None


class _Reader:
    def __init__(self, path: Path, settings: dict[str, Any], files: Files) -> None:
        self.path, self.files, self.findings = path, files, files.findings
        self.folder = path.parent / str(settings.get("location") or ".")
        self.inputs, self.scenarios = settings["inputs"], settings["scenario"]
        self.names, self.where, self.scenario = self.inputs["column_names"], self.inputs["location"], self.scenarios[0]
        self.entities = list(self.inputs["entities"])

    def table(self, name: Any, **options: Any) -> pd.DataFrame:
        return self.files.table(self.folder / str(name), **options)

    def project(self) -> Contents:
        for entity in set(self.entities) - set(_UNITS):
            raise InputError(f"{self.path.name}: unknown entity {entity!r}. {labels.suggest(entity, _UNITS)}")
        if idle := [key for key in _IDLE if key in self.scenario]:
            self.findings.warn(
                f"{self.path.name}: these settings have no effect: {', '.join(idle)}. "
                f"`--method popgen` runs PopGen's procedure."
            )
        if len(self.scenarios) > 1:
            self.findings.warn(f"{self.path.name}: only the first of its {len(self.scenarios)} scenarios is read.")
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
        problem = Problem(sample, geography, _with_hard_totals(targets, geo), borrow=seeded)
        return Contents(problem, Settings(method="reconciled"))

    def crosswalk(self, geo: str, region: str | None, seed: str | None) -> tuple[pd.DataFrame, list[str], bool]:
        """The zones, the levels, and whether each zone has one sample area."""
        maps = self.where["geo_corr_mapping"]
        table, levels = self.table(maps["geo_to_sample"]), [geo]
        zones, areas = labels.column(table, geo), labels.column(table, seed)
        seeded = bool(areas.groupby(zones).nunique().max() == 1 and not areas.map(labels.fold).eq("-1").any())
        if not seeded:
            self.findings.warn(
                f"{maps['geo_to_sample']} does not give each {geo} one {seed}, so all use the whole sample."
            )
        crosswalk = pd.DataFrame({geo: zones, seed: areas}).drop_duplicates(geo)
        if maps.get("region_to_geo") and region != geo:
            parents = self.table(maps["region_to_geo"]).drop_duplicates()
            own = labels.match(labels.column(parents, geo), crosswalk[geo])
            if len(
                unmatched := [
                    *labels.column(parents, geo)[own < 0],
                    *crosswalk[geo].drop(crosswalk.index[own[own >= 0]]),
                ]
            ):
                raise InputError(
                    f"{geo} {labels.some(unmatched)} must be in both {maps['region_to_geo']} and "
                    f"{maps['geo_to_sample']}."
                )
            crosswalk, levels = (
                crosswalk.take(own).assign(**{str(region): labels.column(parents, region).array}),
                [str(region), geo],
            )
        crosswalk.attrs = {"source": maps.get("region_to_geo") or maps["geo_to_sample"]}
        return crosswalk, levels, seeded

    def chosen(self, crosswalk: pd.DataFrame, geo: str, region: str | None) -> pd.DataFrame:
        for kind, level in (("region", region), ("geo", geo)):
            choice = (self.scenario.get("geos_to_synthesize") or {}).get(kind) or {}
            if choice.get("ids") and not choice.get("all_ids") and level in crosswalk:
                known = crosswalk[level].unique()
                if ((found := labels.match(choice["ids"], known)) < 0).any():
                    raise InputError(
                        f"{self.path.name}: geos_to_synthesize names a {level} that is not mapped: "
                        f"{labels.some(choice['ids'])}."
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
        key = self.names["hid"] if homes is not None else None
        return Sample(homes, tables.get("person"), id=key, seed_area=seed, group_quarters=condition)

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
        table = table.set_axis(pd.Index(table.iloc[:, 0]).rename(level)).iloc[:, 1:].droplevel(2, axis=1)
        left_out = everywhere[level][~everywhere.index.isin(crosswalk.index)].unique()
        if len(cut := crosswalk[level][crosswalk[level].isin(left_out)].unique()):
            self.findings.warn(
                f"{name}: the targets of {level} {labels.some(cut)} are not used, as only some of its zones are chosen."
            )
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
            totals.append(Target(source.cells.groupby(level=0).sum(skipna=False), geo, of=of, hard=True))
    return totals + targets

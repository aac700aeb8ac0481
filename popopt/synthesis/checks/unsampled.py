"""Check the targets of a project whose sample or crosswalk is missing or broken."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.compile.arrays import Level
from popopt.compile.incidence import count
from popopt.compile.values import Grid, read_grid
from popopt.errors import Findings, InputError
from popopt.model.sample import INDEX, Sample, scope_of
from popopt.model.target import Target, columns_named, context_of, control_name, dimensions_of, expressions_of, is_total
from popopt.synthesis.checks import identities

_RECORDS = 20_000


def check_columns(targets: list[Target], tables: dict[str, pd.DataFrame], findings: Findings) -> None:
    """Look for the columns that the targets name in whichever of the sample's tables could be read."""
    for target in targets:
        table = tables.get("persons" if target.of == "persons" else "households")
        if table is None:
            continue
        for name in (own for own in columns_named(target) if own != INDEX):
            with findings.collect(context_of(target)):
                if target.of != "persons" or labels.find_column(tables.get("households", ()), name) is None:
                    labels.column_name(table, name)


def check_without_sample(
    targets: list[Target], sample: Sample | None, crosswalk: pd.DataFrame | None, names: list[str], findings: Findings
) -> None:
    """Without a sample, made-up records that take just the values which the controls name stand in for it."""
    levels = _levels(crosswalk, names)
    grids: list[tuple[Target, int, Grid]] = []
    for target in targets:
        with findings.collect(context_of(target)):
            index = next((i for i, level in enumerate(levels) if level.name == target.level), None)
            if index is not None:
                grids.append((target, index, read_grid(target, levels[index], False, findings)))
    for of in ("households", "persons"):
        own = [part for part in grids if part[0].of == of and part[0].sum is None and is_total(part[0])]
        records = sample or _stand_in(own, of)
        columns, incidence = [], []
        for target, index, grid in own:
            with (findings if sample else Findings()).collect(context_of(target)):
                incidence.append(count(target, grid.categories, records, scope_of(records, of), Findings()))
                fields = zip(grid.categories, grid.fields["value"].T, grid.fields["margin"].T, strict=True)
                columns += [
                    identities.Column(control_name(target, c), index, v, m, bool(target.hard)) for c, v, m in fields
                ]
        if columns:
            matrix = np.hstack(incidence).astype(float)
            for message in identities.conflicts(matrix.T @ matrix, columns, levels):
                findings.warn(message if sample else f"{message} (This takes the categories to be complete.)")


def _levels(crosswalk: pd.DataFrame | None, names: list[str]) -> list[Level]:
    """The levels as far as the crosswalk has them, whether or not they nest."""
    levels = [Level(None, pd.Index(["all"]), np.zeros(1 if crosswalk is None else len(crosswalk), int))]
    for name in names if crosswalk is not None else ():
        try:
            codes, areas = labels.sorted_codes(labels.column(crosswalk, name))
        except InputError:
            continue  # reported with the geography
        if len(codes) and (codes >= 0).all():
            levels.append(Level(name, areas, codes))
    return levels


def _stand_in(grids: list[tuple[Target, int, Grid]], of: str) -> Sample:
    values: dict[str, dict[Any, None]] = defaultdict(dict)
    equated = set()
    for target, _, grid in grids:
        for expression in expressions_of(target):
            for name, operation, constant in expression.comparisons():
                if isinstance(constant, float) and not np.isfinite(constant):
                    continue
                nudge = {"gt": 1e-6, "lt": -1e-6}.get(operation) if isinstance(constant, float) else None
                values[name][constant if nudge is None else constant + nudge] = None
                equated |= {name} if operation in ("eq", "ne", "isin") else set()
        for axis, name in enumerate(dimensions_of(target)):
            inside = [bounds[0] if bounds[0] is not None else -1e30 for bounds in target.bins.get(name, {}).values()]
            merged = [member for members in target.merge.get(name, {}).values() for member in members]
            values[name] |= dict.fromkeys(inside or merged or [cell[axis] for cell in grid.categories])
    random = np.random.default_rng(0)
    columns = {}
    for name, known in values.items():
        choices = list(known)
        if len(known) == 1 and name in equated:
            choices.append(-1e30)  # some records must differ from the one value that is named
        columns[name] = pd.Series(choices).take(random.integers(len(choices), size=_RECORDS)).to_numpy()
    return Sample(**{of: pd.DataFrame(columns or {"": [0]})})

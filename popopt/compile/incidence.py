"""What each sample record adds to each control of a target."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import Findings, InputError, no_effect
from popopt.model.expression import Expression, Scope
from popopt.model.labelled import refuse_misspellings
from popopt.model.sample import Sample
from popopt.model.target import Target, dimensions_of, expressions_of


def named_strings(targets: Sequence[Target]) -> set[str]:
    return {text for target in targets for expression in expressions_of(target) for text in expression.strings}


def count(
    target: Target,
    categories: list[tuple[Any, ...]],
    sample: Sample,
    scope: Scope,
    findings: Findings,
    by_row: bool = False,
) -> np.ndarray:
    """The (records, categories) incidence of a target. With ``by_row``, persons are not summed by household."""
    amounts = _amounts(target, sample, scope)
    for key in (*target.bins, *target.merge):
        if labels.find_column(dimensions_of(target), key) is None:
            raise InputError(f"bins or merge name {key!r}. {labels.suggest(key, dimensions_of(target))}")
    for name in dimensions_of(target):
        if _lookup(target.bins, name) and _lookup(target.merge, name):
            findings.warn(f"control {target.name!r}: " + no_effect(["merge"], f"{name} has `bins`"))
    classes = [
        _classify(target, name, [cell[axis] for cell in categories], scope)
        for axis, name in enumerate(dimensions_of(target))
    ]
    columns, hits = [], np.zeros(scope.rows, int)
    for position in range(len(categories)):
        inside = np.ones(scope.rows, bool)
        for codes, belongs in classes:
            inside &= belongs[position][codes]
        hits += inside
        values = amounts * inside
        summed = per_person(target, sample) and not by_row
        columns.append(narrow(np.bincount(sample.owner, values, len(sample)) if summed else values))
    for wrong, fault in ((hits == 0, "no category"), (hits > 1, "more than one category")):
        if records := np.count_nonzero(wrong & (amounts != 0)):
            findings.warn(f"control {target.name!r}: {records:,} sample {target.of} fall in {fault}.")
    return np.column_stack(columns)


def counted_rows(target: Target, incidence: np.ndarray, sample: Sample, scope: Scope) -> np.ndarray:
    """The households or persons that the target may count. ``incidence`` is what `count` gave for it."""
    if per_person(target, sample):
        return _amounts(target, sample, scope) != 0
    return np.count_nonzero(incidence, axis=1) > 0


def narrow(values: np.ndarray) -> np.ndarray:
    """The same numbers in the smallest type that holds them exactly."""
    if values.dtype != np.int8 and np.abs(values).max(initial=0) < 128 and (values == np.round(values)).all():
        return values.astype(np.int8)
    return values


def per_person(target: Target, sample: Sample) -> bool:
    return target.of == "persons" and not sample.persons_only


def _amounts(target: Target, sample: Sample, scope: Scope) -> np.ndarray:
    counted = np.ones(scope.rows, bool)
    if target.of == "group_quarters" and sample.group_quarters is None:
        raise InputError("it counts group quarters, but the sample marks none. Set the sample's `group_quarters`.")
    if target.of != "persons":
        counted = sample.is_group_quarters == (target.of == "group_quarters")
    if target.where is not None:
        counted = counted & Expression(target.where).mask(scope)
    if target.sum is None:
        return counted.astype(float)
    values = np.where(counted, Expression(target.sum).values(scope), 0)
    bad = np.flatnonzero(~np.isfinite(values))
    if len(bad):
        ids = sample.ids[np.unique(sample.owner[bad]) if per_person(target, sample) else bad]
        raise InputError(
            f"{target.sum!r} is empty or infinite for ids {labels.some(ids)}. Use .fillna(0), or leave them out."
        )
    return values


def _lookup(groups: Mapping[str, Mapping[Any, Any]], name: str) -> Mapping[Any, Any]:
    key = labels.find_column(groups, name)
    return {} if key is None else groups[key]


def _classify(target: Target, name: str, wanted: Sequence[Any], scope: Scope) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each row's code in a column, and for each wanted label the codes that belong to it."""
    bins, merged = _lookup(target.bins, name), _lookup(target.merge, name)
    intervals = [labels.as_interval(label) for label in wanted]
    is_amount = bins or None not in intervals
    codes, distinct = pd.factorize((scope.lookup if is_amount else scope.codes)(None, name))
    if not (bins or merged or None in intervals):
        wanted = intervals
    wants_intervals = isinstance(wanted[0], pd.Interval)
    if wants_intervals and len(distinct) and isinstance(distinct[0], pd.Interval):
        return codes, [_in_interval(distinct, label, name) for label in wanted]
    if bins or (wants_intervals and not (labels.match(distinct, list(dict.fromkeys(wanted))) >= 0).any()):
        values = np.append(labels.numbers(pd.Series(distinct), f"column {name!r}"), np.nan)
        return codes, [_in_bin(values, label, bins, name) for label in wanted]
    groups = {label: [label] for label in wanted}
    for label, position in zip(groups, labels.match(list(groups), list(merged)), strict=True):
        if position >= 0:
            groups[label] = list(list(merged.values())[position])
    named = list({labels.text(member): None for members in groups.values() for member in members})
    found = labels.match(distinct, named)
    absent = [named[i] for i in np.setdiff1d(range(len(named)), found)]
    refuse_misspellings(name, absent, distinct[found < 0].tolist(), bool((found >= 0).any()))
    belongs = {
        label: np.append(np.isin(found, [named.index(labels.text(member)) for member in members]), False)
        for label, members in groups.items()
    }
    return codes, [belongs[label] for label in wanted]


def _in_bin(values: np.ndarray, label: Any, bins: Mapping[Any, Any], name: str) -> np.ndarray:
    if isinstance(label, pd.Interval):
        above = values >= label.left if label.closed_left else values > label.left
        return above & (values <= label.right if label.closed_right else values < label.right)
    position = labels.match([label], list(bins))[0]
    if position < 0:
        raise InputError(f"{name!r} has no bin {labels.text(label)!r}. {labels.suggest(label, bins)}")
    try:
        low, high = list(bins.values())[position]
        return (values >= (-np.inf if low is None else low)) & (values < (np.inf if high is None else high))
    except (TypeError, ValueError):
        raise InputError(f"the bin {labels.text(label)!r} of {name!r} must be two numbers, low and high.") from None


def _in_interval(bands: pd.Index, label: pd.Interval, name: str) -> np.ndarray:
    """For a column of intervals, such as `pd.cut` makes. A target's interval may hold several."""
    is_inside = [band in label for band in bands]
    cut = [band for band, inside in zip(bands, is_inside, strict=True) if band.overlaps(label) and not inside]
    if cut:
        raise InputError(
            f"the interval {labels.text(label)} cuts through {labels.some(cut)} of column {name!r}. Use the same edges."
        )
    return np.append(is_inside, False)

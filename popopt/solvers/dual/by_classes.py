"""The dual of a block under entropy, from the weight of each level's classes in that level's areas.

A weight is ``share[t] * size[z] * exp(shift[t] + sum over levels of u[class, area])``. So a type's weight flows down
the geography: each area shares what it has of a class among its children, in proportion to their *pull* on it.

    pull[class, area] = exp(u[class, area]) * (pull of the area's children on the class that it falls into)

One pass up gives the pulls, and so each type's weight and the shift that keeps it within its bounds. One pass down
gives the weights. Pulls are kept as logs, since the multipliers of two levels can be huge and cancel.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from popopt.compile.arrays import Areas, Block
from popopt.compile.classes import classes_of
from popopt.solvers.divergence_values import log_ratio
from popopt.solvers.dual import flow_kernels
from popopt.solvers.dual.evaluation import Evaluation, Held
from popopt.solvers.dual.pair_sums import Means, hessian_rows

_RULED_OUT = -1e30  # the log of no pull: far below any other, and still finite


class Flow(NamedTuple):
    """A block's weights, level by level from the top down."""

    by_type: np.ndarray  # (T,) summed over zones
    shift: np.ndarray  # (T,)
    by_parent: tuple[np.ndarray, ...]  # (C, parents) what the areas above have of the level's classes
    by_area: tuple[np.ndarray, ...]  # (C, n)


class _Pull(NamedTuple):
    relative: np.ndarray  # (C, n) over the largest among the area's siblings
    summed: np.ndarray  # (C, parents) the sum of those
    is_open: np.ndarray | None  # (C, n) where no hard zero rules the class out; None for everywhere


class ClassDual:
    def __init__(self, block: Block) -> None:
        self.block = block
        self.classes = classes_of(block)
        self.by_control = [np.ascontiguousarray(classes.incidence.T, float) for classes in self.classes]
        self.incidence = [by_control.T for by_control in self.by_control]

    def flow(self, multiplier: np.ndarray) -> Flow:
        pulls, log_pull = self._pulls(multiplier)
        by_type, shift = self._within_bounds(log_pull)
        return self._flow_down(pulls, by_type, shift)

    def evaluate(self, multiplier: np.ndarray, needs_hessian: bool = True) -> Evaluation | None:
        """None if the value is not finite. Here nothing is saved by knowing early that the Hessian is needed."""
        pulls, log_pull = self._pulls(multiplier)
        by_type, shift = self._within_bounds(log_pull)
        value = by_type.sum() - self.block.size.sum() - shift @ by_type
        if not np.isfinite(value):
            return None
        flow = self._flow_down(pulls, by_type, shift)
        types = np.flatnonzero(shift)
        held = Held(types, shift[types], self.rows(flow, types))
        return Evaluation(value, self.totals(flow), held, partial(self._hessian, flow))

    def weights(self, multiplier: np.ndarray) -> np.ndarray:
        """(T, Z) weights."""
        return self.rows(self.flow(multiplier), np.arange(self.block.shape[0]))

    def rows(self, flow: Flow, types: np.ndarray) -> np.ndarray:
        """(types, Z) the weights of some types."""
        weights = flow.by_type[types, None]
        for areas, classes, by_parent, by_area in zip(self.block.levels, self.classes, *flow[2:], strict=True):
            own = classes.of_type[types]
            share = weights / np.maximum(by_parent[own], 1e-300)
            weights = by_area[own]
            weights *= share[:, areas.parent]
        if len(self.block.levels[-1].parent) == len(self.block.zones):
            return weights
        return self._by_zone(weights)

    def _by_zone(self, by_area: np.ndarray) -> np.ndarray:
        """Zones that have no control of their own share their area's weights by size."""
        size, finest = self.block.size, self.block.levels[-1]
        zones = np.diff(finest.first_zone, append=len(size))
        return np.repeat(by_area / np.maximum(finest.summed(size), 1e-300), zones, axis=1) * size

    def totals(self, flow: Flow) -> np.ndarray:
        totals = np.empty(len(self.block.cells))
        for areas, incidence, by_area in zip(self.block.levels, self.incidence, flow.by_area, strict=True):
            totals[areas.cells[areas.start :]] = incidence.T @ by_area
        return totals

    def entropy(self, flow: Flow) -> float:
        """The divergence, by the chain rule: that of the types, and that of each level given the one above."""
        block = self.block
        value = log_ratio(flow.by_type, block.shares[:, 0]) - flow.by_type.sum() + block.size.sum()
        for areas, by_parent, by_area in zip(block.levels, flow.by_parent, flow.by_area, strict=True):
            value += log_ratio(by_area, np.maximum(by_parent, 1e-300)[:, areas.parent])
        size = np.maximum(block.levels[-1].summed(block.size), 1e-300)
        return float(value - flow.by_area[-1].sum(axis=0) @ np.log(size))

    def offered(self, multiplier: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """(parents, C) the log of the share that each class of the finest level has, before its own multipliers."""
        by_type, top = np.log(self.block.shares[:, 0]) + shift, self.classes[0].of_type
        largest = np.full(len(self.incidence[0]), -np.inf)
        np.maximum.at(largest, top, by_type)
        logs = (largest + np.log(np.bincount(top, np.exp(by_type - largest[top]))))[None]
        for areas, incidence, finer in zip(self.block.levels, self.incidence, self.classes[1:], strict=False):
            own = multiplier[areas.cells[areas.start :]].T @ incidence.T
            forbidding = self.block.forbidding[areas.cells[areas.start :]]
            if forbidding.any():
                own[forbidding.T.astype(float) @ (incidence.T > 0) > 0] = _RULED_OUT
            first = np.searchsorted(finer.of_above, np.arange(len(finer.incidence) + 1))
            largest = flow_kernels.less_largest(own, logs, areas.parent.astype(np.int32), first)
            logs = largest + np.log(flow_kernels.sum_siblings(np.exp(own, out=own), first))
        return logs

    def _pulls(self, multiplier: np.ndarray) -> tuple[list[_Pull], np.ndarray]:
        """Those of each level, and the log of the whole block's pull on each type."""
        levels = self.block.levels
        with np.errstate(divide="ignore"):
            below = np.maximum(np.log(levels[-1].summed(self.block.size)), _RULED_OUT)[None]
        falls_into = np.zeros(len(self.incidence[-1]), np.int32)
        pulls = []
        for areas, classes, incidence in reversed(list(zip(levels, self.classes, self.incidence, strict=True))):
            logs = incidence @ multiplier[areas.cells[areas.start :]]
            is_open = self._open(areas, incidence, below, falls_into)
            if is_open is not None:
                logs[~is_open] = _RULED_OUT
            largest = flow_kernels.less_largest(logs, below, falls_into, areas.first_child)
            relative = np.exp(logs, out=logs)
            summed = flow_kernels.sum_siblings(relative, areas.first_child)
            pulls.append(_Pull(relative, summed, is_open))
            below, falls_into = largest + np.log(summed), classes.of_above
        return pulls[::-1], below[falls_into, 0]

    def _open(
        self, areas: Areas, incidence: np.ndarray, below: np.ndarray, falls_into: np.ndarray
    ) -> np.ndarray | None:
        is_open = None
        forbidding = self.block.forbidding[areas.cells[areas.start :]]
        if forbidding.any():
            is_open = (incidence > 0).astype(np.float32) @ forbidding.astype(np.float32) == 0
        if below.min() < _RULED_OUT / 2:
            is_open_below = (below > _RULED_OUT / 2)[falls_into]
            is_open = is_open_below if is_open is None else is_open & is_open_below
        return is_open

    def _within_bounds(self, log_pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each type's weight, and the shift of its log that a bound has made."""
        block = self.block
        unbounded = np.log(block.shares[:, 0]) + log_pull
        with np.errstate(over="ignore", divide="ignore"):
            shift = np.clip(unbounded, np.log(block.lower), np.log(block.upper)) - unbounded
            by_type = np.clip(np.exp(np.maximum(unbounded, flow_kernels.LEAST_LOG)), block.lower, block.upper)
        is_possible = log_pull > _RULED_OUT / 2
        return by_type * is_possible, shift * is_possible

    def _flow_down(self, pulls: list[_Pull], by_type: np.ndarray, shift: np.ndarray) -> Flow:
        """The pulls are used up: their arrays become the weights."""
        by_parent, by_area = [], []
        above = by_type[:, None]
        for areas, classes, pull in zip(self.block.levels, self.classes, pulls, strict=True):
            by_parent.append(flow_kernels.sum_classes(above, classes.of_above, len(classes.incidence)))
            above = pull.relative
            flow_kernels.scale_siblings(above, by_parent[-1] / pull.summed, areas.first_child)
            if pull.is_open is not None:
                above *= pull.is_open
            by_area.append(above)
        return Flow(by_type, shift, tuple(by_parent), tuple(by_area))

    def _hessian(self, flow: Flow) -> tuple[np.ndarray, ...]:
        rows = []
        means = Means.none(len(self.incidence[0]))
        for level, by_area in enumerate(flow.by_area):
            if level:
                means = self._means(flow, level, means)
            rows.append(hessian_rows(by_area, self.by_control[level], means))
        return tuple(rows)

    def _means(self, flow: Flow, level: int, above: Means) -> Means:
        """The means of a level's classes, from those of the level above."""
        classes = self.classes[level]
        counted = classes.counted_above
        position = np.where(counted, np.cumsum(counted, dtype=np.int32).reshape(counted.shape) - 1, -1)
        shares = flow.by_area[level - 1] / np.maximum(flow.by_parent[level], 1e-300)[classes.of_above]
        values = np.zeros((np.count_nonzero(counted), shares.shape[1]))
        flow_kernels.pool(values, position, shares, classes.of_above, self.by_control[level - 1], *above)
        return Means(position, values, self.block.levels[level].parent.astype(np.uint32))

"""Small SVG charts. A plotting library would take longer to import than a small run takes."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from markupsafe import Markup, escape

WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM = 480, 320, 72, 28, 30, 46
COLOURS = ("#1f5f8b", "#c8553d", "#2d8659", "#8a5fb0", "#b8860b", "#555555", "#d16ba5", "#3aa6b9")


def short(value: float) -> str:
    for limit, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= limit * (10 if suffix == "k" else 1):
            return f"{value / limit:.3g}{suffix}"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


@dataclass(frozen=True)
class Axis:
    """``kind`` is linear, log, or count: a log scale that starts at zero."""

    title: str
    kind: str = "linear"

    def warp(self, values: Any) -> np.ndarray:
        values = np.asarray(values, float)
        if self.kind == "count":
            return np.sign(values) * np.log10(1 + np.abs(values))
        return np.log10(np.maximum(values, 1e-16)) if self.kind == "log" else values

    def ticks(self, values: np.ndarray) -> np.ndarray:
        """Round values that enclose these."""
        values = values[np.isfinite(values)] if np.isfinite(values).any() else np.ones(1)
        if self.kind == "linear":
            low, high = values.min(), values.max() + (values.min() == values.max())
            power = 10 ** math.floor(math.log10((high - low) / 5))
            step = next(power * m for m in (1, 2, 5, 10) if (high - low) / (power * m) <= 6)
            return np.arange(math.floor(low / step), math.ceil(high / step) + 1) * step
        logs = np.log10(np.maximum(values, 1e-16 if self.kind == "log" else 1))
        low, high = math.floor(logs.min()), max(math.ceil(logs.max()), math.floor(logs.min()) + 1)
        step = math.ceil((high - low) / 7)
        powers = 10.0 ** np.arange(low, high + step, step)
        return np.append(0, powers) if self.kind == "count" and values.min() < 1 else powers


class _Canvas:
    def __init__(self, x: Axis, y: Axis, xs: Any, ys: Any) -> None:
        self.axes, self.ticks = (x, y), (x.ticks(np.asarray(xs, float)), y.ticks(np.asarray(ys, float)))
        self.parts = [
            f'<text x="{(LEFT + WIDTH - RIGHT) / 2}" y="{HEIGHT - 6}" text-anchor="middle">{escape(x.title)}</text>'
        ]
        self.parts.append(
            f'<text transform="translate(13 {(TOP + HEIGHT - BOTTOM) / 2}) rotate(-90)" '
            f'text-anchor="middle">{escape(y.title)}</text>'
        )
        for value, at in zip(self.ticks[0], self.place(0, self.ticks[0]), strict=True):
            self.parts.append(
                f'<path d="M{at} {TOP}V{HEIGHT - BOTTOM}" stroke="#e6e9ec"/><text x="{at}" '
                f'y="{HEIGHT - BOTTOM + 16}" text-anchor="middle">{short(value)}</text>'
            )
        for value, at in zip(self.ticks[1], self.place(1, self.ticks[1]), strict=True):
            self.parts.append(
                f'<path d="M{LEFT} {at}H{WIDTH - RIGHT}" stroke="#e6e9ec"/><text x="{LEFT - 6}" '
                f'y="{at + 4}" text-anchor="end">{short(value)}</text>'
            )

    def place(self, axis: int, values: Any) -> np.ndarray:
        ends = self.axes[axis].warp(self.ticks[axis][[0, -1]])
        return np.interp(
            self.axes[axis].warp(values), ends, (HEIGHT - BOTTOM, TOP) if axis else (LEFT, WIDTH - RIGHT)
        ).round()

    def points(self, xs: Any, ys: Any) -> np.ndarray:
        points = np.column_stack([self.place(0, xs), self.place(1, ys)])
        return points[np.isfinite(points).all(axis=1)].astype(int)

    def dots(self, points: np.ndarray, colour: str, size: int) -> None:
        # One dot a pixel keeps the page small, however many cells there are.
        x, y = np.divmod(np.flatnonzero(np.bincount(points @ [1000, 1])), 1000)
        path = "".join(f"M{a} {b}h0" for a, b in zip(x.tolist(), y.tolist(), strict=True))
        self.parts.append(f'<path d="{path}" stroke="{colour}" stroke-width="{size}" stroke-linecap="round"/>')

    def legend(self, names: Sequence[str]) -> None:
        at = LEFT
        for name, colour in zip(names if len(names) > 1 else (), COLOURS, strict=False):
            self.parts.append(
                f'<circle cx="{at + 4}" cy="12" r="4" fill="{colour}"/><text x="{at + 11}" y="16">{escape(name)}</text>'
            )
            at += 24 + 8 * len(name)

    def svg(self) -> Markup:
        return _svg(self.parts, HEIGHT, f"{self.axes[1].title} against {self.axes[0].title}")


def _svg(parts: list[str], height: int, label: str) -> Markup:
    style = 'font-family="system-ui, sans-serif" font-size="13" fill="#3c4650"'
    return Markup(
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" role="img" '
        f'aria-label="{escape(label)}" {style}>{"".join(parts)}</svg>'
    )


def parity(series: Mapping[str, tuple[Any, Any]], x: Axis, y: Axis) -> Markup:
    """A scatter plot with the diagonal."""
    everything = np.concatenate([np.ravel(values) for pair in series.values() for values in pair])
    canvas = _Canvas(x, y, everything, everything)
    canvas.parts.append(f'<path d="M{LEFT} {HEIGHT - BOTTOM}L{WIDTH - RIGHT} {TOP}" stroke="#9aa4ad"/>')
    for pair, colour in zip(series.values(), COLOURS, strict=False):
        canvas.dots(canvas.points(*pair), colour, 5)
    canvas.legend(list(series))
    return canvas.svg()


def lines(series: Mapping[str, tuple[Any, Any]], x: Axis, y: Axis, notes: Sequence[str] = ()) -> Markup:
    """``notes`` label the points of the first line, where there is room."""
    canvas = _Canvas(x, y, *(np.concatenate([np.ravel(pair[axis]) for pair in series.values()]) for axis in (0, 1)))
    for pair, colour in zip(series.values(), COLOURS, strict=False):
        points = canvas.points(*pair)
        canvas.parts.append(
            f'<polyline points="{" ".join(f"{a},{b}" for a, b in points)}" fill="none" stroke="{colour}" '
            f'stroke-width="2"/>'
        )
        if len(points) <= 60:
            canvas.dots(points, colour, 6)
    taken: list[np.ndarray] = []
    for note, point in zip(notes, canvas.points(*next(iter(series.values()))), strict=False):
        if all((np.abs(point - other) > (42, 13)).any() for other in taken):
            anchor, shift = ("end", 0) if point[0] > WIDTH - 110 else ("start", 5)
            canvas.parts.append(
                f'<text x="{point[0] + shift}" y="{point[1] - 7}" text-anchor="{anchor}">{escape(note)}</text>'
            )
            taken.append(point)
    canvas.legend(list(series))
    return canvas.svg()


def histogram(values: np.ndarray, x: Axis, y: Axis) -> Markup:
    counts, edges = np.histogram(values, 40, (0, max(values.max(initial=0), 1e-9)))
    canvas = _Canvas(x, y, edges, np.append(counts, 0))
    at, top = canvas.place(0, edges), canvas.place(1, counts)
    for left, right, high in zip(at, at[1:], top, strict=False):
        canvas.parts.append(
            f'<rect x="{left}" y="{high}" width="{max(right - left - 1, 1)}" '
            f'height="{HEIGHT - BOTTOM - high}" fill="{COLOURS[0]}"/>'
        )
    return canvas.svg()


def bars(names: Sequence[str], values: Any, title: str) -> Markup:
    """Horizontal bars from zero, each below its whole label."""
    values, parts, y = np.asarray(values, float), [], 4
    longest = max(np.max(values[np.isfinite(values)], initial=0), 1e-9)
    for name, value in zip(names, values, strict=True):
        for line in _wrapped(str(name)):
            y += 15
            parts.append(f'<text x="2" y="{y}">{escape(line)}</text>')
        length = (WIDTH - 70) * max(value, 0) / longest if np.isfinite(value) else 0
        parts.append(
            f'<rect x="2" y="{y + 4}" width="{length:.1f}" height="9" fill="{COLOURS[0]}"/>'
            f'<text x="{length + 8:.1f}" y="{y + 13}">{short(round(value, 4)) if np.isfinite(value) else "none"}</text>'
        )
        y += 18
    return _svg(parts, y + 6, title)


def _wrapped(label: str) -> list[str]:
    """Lines that fit the chart in any usual font. Capitals and other scripts are wider."""
    narrow = sum(letter.isascii() and not letter.isupper() and letter not in "mw@%" for letter in label)
    letter_width = (8.4 * narrow + 13.5 * (len(label) - narrow)) / max(len(label), 1)
    return textwrap.wrap(label, int((WIDTH - 4) / max(letter_width, 1))) or [""]

"""The parts of a page, and how they become HTML. All text is escaped."""

from __future__ import annotations

import base64
import datetime
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from popopt.version import __version__

_MOST_ROWS = 200
GOOD, FAIR, POOR = "good", "fair", "poor"
UNGRADED = "ungraded"  # a study ranks, and does not say that the best is good


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    charts: Mapping[str, Markup] = field(default_factory=dict)  # by caption
    table: pd.DataFrame | None = None
    items: Sequence[str] = ()
    explorer: Mapping[str, Any] | None = None  # see `explorer_section`


@dataclass(frozen=True)
class Page:
    title: str
    verdict: str
    grade: str
    reasons: Sequence[str]
    figures: Mapping[str, Any]
    sections: Sequence[Section]
    description: str = ""

    def write(self, path: Path) -> None:
        script = _source("explorer.js") if any(section.explorer for section in self.sections) else ""
        html = render(
            "page.html",
            page=self,
            most=_MOST_ROWS,
            version=__version__,
            today=datetime.date.today().isoformat(),
            script=Markup(script),
            # The page may run this script and no other, whatever a label holds.
            script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        )
        path.write_text(html, "utf-8", newline="\n")


def _source(name: str) -> str:
    return files("popopt.report").joinpath(name).read_text("utf-8")


def render(template: str, **values: Any) -> str:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    return environment.from_string(_source(template)).render(shown=shown, **values)


def shown(value: Any) -> str:
    if pd.isna(value):
        return "\N{EN DASH}"
    if not isinstance(value, float | int | np.number):
        return str(value)
    number = round(float(value), 6) + 0.0  # never minus zero
    return f"{number:,.0f}" if abs(number) >= 1000 or number % 1 == 0 else f"{number:.4g}"


def warnings_section(warnings: Sequence[str]) -> Section:
    return Section("Warnings", "" if warnings else "There were none.", items=warnings)

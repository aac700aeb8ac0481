"""What the commands share: arguments and warnings."""

from __future__ import annotations

import sys
import textwrap
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from popopt import project as projects
from popopt.errors import InputError

ProjectPath = Annotated[
    Path, typer.Argument(metavar="PROJECT", help="A project file or folder: native, PopulationSim or PopGen.")
]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the output.")]
Config = Annotated[
    list[Path] | None, typer.Option(metavar="DIR", help="PopulationSim's settings. Repeat it: the first comes first.")
]
Data = Annotated[
    list[Path] | None,
    typer.Option(metavar="DIR", help="The tables, in place of the project's folder. It can be repeated."),
]
Base = Annotated[Path | None, typer.Option(metavar="PROJECT", help="For a repop run: the project that it builds on.")]
BaseOutput = Annotated[Path | None, typer.Option(metavar="DIR", help="That project's output. Default: its `output`.")]
Workers = Annotated[int, typer.Option(min=1, help="Cores to use. The output is the same for any number.")]
MethodOptions = Annotated[
    list[str] | None, typer.Option(metavar="METHOD.NAME=VALUE", help="An option. Repeat it to try several values.")
]
Pool = Annotated[
    str | None,
    typer.Option(metavar="auto|SHARE", help="Take this share of each seed area's prior from the region. 0 is off."),
]
Seeds = Annotated[str, typer.Option(help="Seeds, with commas between. Default: the project's.")]


def say(message: str, indent: str = "  ", file: Any = None) -> None:
    """Print, wrapped on a terminal and on one line elsewhere."""
    file = file or sys.stdout
    print(textwrap.fill(message, 110, subsequent_indent=indent) if file.isatty() else message, file=file)


class Warnings:
    """Prints each warning once, also if the error that ends a command brings it along again."""

    def __init__(self) -> None:
        self.shown: set[str] = set()

    def __call__(self, messages: Iterable[str]) -> None:
        for message in messages:
            if message not in self.shown:
                self.shown.add(message)
                say(f"warning: {message}", file=sys.stderr)


warn = Warnings()


def parse_options(pairs: Iterable[str] | None) -> dict[str, Any]:
    """``name=value`` pairs, with the values read as in a project file."""
    options = {}
    for pair in pairs or ():
        name, equals, value = pair.partition("=")
        try:
            if not equals or "*" in value.replace(" * ", ""):
                raise ValueError
            options[name.strip().replace("-", "_")] = projects.option_value(value)
        except ValueError:
            raise InputError(f"cannot read the option {pair!r}. Write name=value, as in weight=10.") from None
    return options


def pool_setting(text: str | None) -> float | str | None:
    """A number where it is one. The settings refuse any word but auto."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def split(text: str) -> list[str]:
    return [part.strip() for part in text.split(",") if part.strip()]


def numbers(text: str, kind: Callable[[str], Any], flag: str) -> list[Any]:
    try:
        return [kind(part) for part in split(text)]
    except ValueError:
        raise InputError(f"{flag} takes numbers with commas between, not {text!r}.") from None


def option_grid(pairs: Iterable[str] | None) -> dict[str, dict[str, list[Any]]]:
    """``method.name=value`` pairs, as the values to try of each option of each method."""
    grid: dict[str, dict[str, list[Any]]] = {}
    for pair in pairs or ():
        ((key, value),) = parse_options([pair]).items()
        method, _, name = key.partition(".")
        if not name:
            raise InputError(f"the option {pair!r} must begin with one of the methods, as in quad.weight=10.")
        grid.setdefault(method, {}).setdefault(name, []).append(value)
    return grid

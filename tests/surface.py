"""The public surface of the installed popopt, as plain data."""

import dataclasses
import importlib
import inspect

import typer

import popopt as po
from popopt.cli import app

PACKAGES = ("popopt", "popopt.register", "popopt.forecast", "popopt.examples")


def parameters(function):
    """The kind and default of each public parameter, and the position of those that have one."""
    try:
        listed = inspect.signature(function).parameters.values()
    except ValueError:  # an exception class that adds nothing to its base
        return {}
    found = {}
    for position, parameter in enumerate(listed):
        if parameter.name.startswith("_"):
            continue
        positional = parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        found[parameter.name] = {
            "kind": parameter.kind.name,
            "position": position if positional else None,
            "default": "required" if parameter.default is parameter.empty else repr(parameter.default),
        }
    return found


def members(kind):
    """The public methods of a class with their parameters, and its other public attributes with None."""
    inherited = {name for base in kind.__mro__ if not base.__module__.startswith("popopt") for name in vars(base)}
    names = set(dir(kind)) - inherited
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    found = {}
    for name in sorted(name for name in names if not name.startswith("_")):
        member = getattr(kind, name, None)
        found[name] = parameters(member) if inspect.isroutine(member) and callable(member) else None
    return found


def names():
    found = {}
    for package in PACKAGES:
        module = importlib.import_module(package)
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{package}.{name}"] = {"parameters": parameters(value)}
            if inspect.isclass(value):
                found[f"{package}.{name}"]["members"] = members(value)
    return found


def commands():
    """Each command's arguments and flags, and whether each is required, repeats, or takes no value."""
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        found[name] = {
            flag.opts[0]: {
                "required": flag.required,
                "repeats": flag.multiple,
                "switch": getattr(flag, "is_flag", False),
            }
            for flag in command.params
        }
    return found


def options(table):
    return {name: {key: repr(value) for key, value in row.items()} for name, row in table["options"].items()}


def surface():
    return {
        "names": names(),
        "commands": commands(),
        "methods": options(po.methods()),
        "rounders": options(po.rounders()),
    }

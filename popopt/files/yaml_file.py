"""Read settings files safely, and with their labels as they were typed."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import yaml

from popopt.errors import InputError

_MOST_NODES, _MOST_BYTES = 500_000, 10_000_000
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_WHOLE = re.compile(r"[+-]?\d[\d_]{0,100}")
_FRACTION = re.compile(r"[+-]?(\d[\d_]*\.?\d*|\.\d+)([eE][+-]?\d+)?")


class Unquoted(str):
    """Text such as ``010``, ``yes`` or ``1e3``. It is a label where one is wanted; elsewhere `valued` reads it."""


class _Loader(yaml.SafeLoader):
    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        if not isinstance(node, yaml.ScalarNode) or node.style is not None or node.tag.endswith(":null"):
            return super().construct_object(node, deep)
        value = _value_of(node.value)
        if isinstance(value, str):
            return value
        is_same_as_typed = not isinstance(value, bool) and str(value) == node.value and not node.value.endswith(".0")
        return value if is_same_as_typed else Unquoted(node.value)


def _value_of(text: str) -> Any:
    if text.lower() in _TRUTHS:
        return _TRUTHS[text.lower()]
    if _WHOLE.fullmatch(text):
        return int(text.replace("_", ""))
    if _FRACTION.fullmatch(text):
        return float(text.replace("_", ""))
    return float(text.replace(".", "")) if re.fullmatch(r"[+-]?\.(inf|nan)", text.lower()) else text


def valued(setting: Any) -> Any:
    """A setting with its unquoted texts as the numbers and truth values that they stand for. Keys stay."""
    if isinstance(setting, dict):
        return {key: valued(item) for key, item in setting.items()}
    if isinstance(setting, list):
        return [valued(item) for item in setting]
    return _value_of(setting) if isinstance(setting, Unquoted) else setting


def read_value(text: str) -> Any:
    """One value, as a settings file would give it. Raises `ValueError` if it is none."""
    try:
        return valued(yaml.load(text, _Loader))
    except yaml.YAMLError as error:
        raise ValueError(text) from error


def read_yaml(path: Path) -> tuple[dict[str, Any], list[str]]:
    """The settings, and the keys that occur twice in one mapping. Of those the last counts."""
    try:
        data = path.read_bytes()
        if len(data) > _MOST_BYTES:
            raise InputError(f"{path} is too large for a settings file. Keep tables in files of their own.")
        loader = _Loader(data if data[:2] in (b"\xff\xfe", b"\xfe\xff") else _decode(data))
        root = loader.get_single_node()
        repeated = _walk(root, path)
        settings = None if root is None else loader.construct_document(root)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check the path.") from None
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())[:300]}") from None
    if not isinstance(settings, dict):
        raise InputError(f"{path} holds no settings. It needs lines of the form `key: value`.")
    return settings, repeated


def _decode(data: bytes) -> str:
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252")


def _walk(root: yaml.Node | None, path: Path) -> list[str]:
    """Visit the document with its aliases expanded, giving up before that can exhaust memory."""
    repeated: dict = {}
    stack, seen, letters = [root], 0, 0
    while stack:
        node = stack.pop()
        if isinstance(node, yaml.MappingNode):
            keys = [key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode)]
            if len(set(keys)) < len(keys):
                repeated |= {key: None for key in keys if keys.count(key) > 1}
            stack.extend(part for pair in node.value for part in pair)
        elif isinstance(node, yaml.SequenceNode):
            stack.extend(node.value)
        elif node is not None:
            letters += len(node.value)
        seen += 1
        if seen + len(stack) > _MOST_NODES or letters > _MOST_BYTES:
            raise InputError(
                f"{path} expands to over {_MOST_NODES:,} values or {_MOST_BYTES:,} letters. "
                "Remove the aliases that multiply it."
            )
    return list(repeated)

"""Read settings files safely."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import yaml

from popopt.errors import InputError

_MOST_NODES, _MOST_BYTES = 500_000, 10_000_000


def read_yaml(path: Path) -> tuple[dict[str, Any], list[str]]:
    """The settings, and the keys that occur twice in one mapping. Of those the last counts."""
    try:
        data = path.read_bytes()
        if len(data) > _MOST_BYTES:
            raise InputError(f"{path} is too large for a settings file. Keep tables in files of their own.")
        loader = yaml.SafeLoader(data if data[:2] in (b"\xff\xfe", b"\xfe\xff") else _decode(data))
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
    stack, seen = [root], 0
    while stack:
        node = stack.pop()
        if isinstance(node, yaml.MappingNode):
            keys = [key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode)]
            if len(set(keys)) < len(keys):
                repeated |= {key: None for key in keys if keys.count(key) > 1}
            stack.extend(part for pair in node.value for part in pair)
        elif isinstance(node, yaml.SequenceNode):
            stack.extend(node.value)
        seen += 1
        if seen + len(stack) > _MOST_NODES:
            raise InputError(f"{path} expands to over {_MOST_NODES:,} values. Remove the aliases that multiply it.")
    return list(repeated)

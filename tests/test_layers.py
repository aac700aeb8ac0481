"""What import-linter cannot see: private members, and imports that hide inside functions."""

import ast
from pathlib import Path

import pytest

import popopt

ROOT = Path(popopt.__file__).parent
PARTS = sorted(path for path in ROOT.iterdir() if path.suffix == ".py" or (path / "__init__.py").exists())
# Slow to load, optional, or absent on some systems.
HEAVY = {
    "cvxpy",
    "distributed",
    "highspy",
    "jinja2",
    "numba",
    "openpyxl",
    "pyreadstat",
    "filelock",
    "pandas",
    "psutil",
    "pyarrow",
    "pydantic",
}
HEAVY |= {"filelock", "pooch", "pyogrio", "pyreadstat", "shapely", "resource", "rich", "yaml"}
OF_NUMBA = {"_cache", "_guard_against_spurious_io_errors", "_load_overload"}  # for known versions of it only


def nodes_of(part):
    files = [part] if part.is_file() else sorted(part.rglob("*.py"))
    return [node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined_in(nodes):
    names = {"_replace", "_exit"}  # a named tuple's and the module os's, and public
    for node in nodes:
        if isinstance(node, ast.FunctionDef):
            names.add(node.name)
        elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
            names.add(node.target.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            names.add(node.attr)
    return names


@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.stem)
def test_a_part_reads_no_private_member_of_another(part):
    nodes = nodes_of(part)
    read = {node.attr for node in nodes if isinstance(node, ast.Attribute) and is_private(node.attr)}
    imported = {alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names}
    assert read <= defined_in(nodes) | OF_NUMBA
    assert not [name for name in imported if is_private(name)]


@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.stem)
def test_only_heavy_libraries_are_imported_inside_functions(part):
    imported = set()
    for function in (node for node in nodes_of(part) if isinstance(node, ast.FunctionDef)):
        for node in ast.walk(function):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module)
    assert {name.partition(".")[0] for name in imported} <= HEAVY

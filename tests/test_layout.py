"""Imports run one way, and the extras stay where they belong."""

import ast
from pathlib import Path

import pytest

import pl_wirecut as wc

PACKAGE = Path(wc.__file__).parent
LAYERS = [
    {"errors"},
    {"support"},
    {"_compat"},
    {"subexperiments"},
    {"designs", "devices"},
    {"measurements"},
    {"links"},
    {"normalisation"},
    {"planning", "reconstruction", "execution"},
    {"protocols", "finding"},
    {"cutter"},
    {"options"},
    {"node"},
    {"transform"},
    {"inspection"},
    {"__init__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
FILES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))


def imported_by(file):
    for node in ast.walk(ast.parse((PACKAGE / file).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("file", FILES, ids=str)
def test_imports(file):
    own = file.parts[0].removesuffix(".py")
    for library, *parts in imported_by(file):
        if library == "pl_wirecut":
            assert parts[0] == own or LEVEL[parts[0]] < LEVEL[own]
        elif library == "pennylane":
            assert not any(part.startswith("_") or part == "qcut" for part in parts)
        elif "qiskit" in library or library in ("dask", "distributed"):
            assert own == "devices"

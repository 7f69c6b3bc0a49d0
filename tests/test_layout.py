"""Imports run one way, and the extras stay where they belong."""

import ast
import re
from collections import Counter
from pathlib import Path

import networkx as nx
import pytest

import pl_wirecut as wc

PACKAGE = Path(wc.__file__).parent
LAYERS = [
    {"errors", "publishing"},
    {"arrays", "limits", "progress"},
    {"operators"},
    {"_compat"},
    {"subexperiments"},
    {"designs", "devices"},
    {"measurements"},
    {"qpd"},
    {"normalisation"},
    {"planning", "reconstruction", "execution"},
    {"protocols", "cut_finding"},
    {"noise_warning"},
    {"cutter"},
    {"options"},
    {"qnode"},
    {"transform"},
    {"inspection"},
    {"__init__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
FILES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.glob("_co*/**/*.py"))


def layer_of(parts):
    return parts[parts[0] == "_core"].removesuffix(".py")


def imported_by(file):
    for node in ast.walk(ast.parse((PACKAGE / file).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("file", FILES, ids=str)
def test_imports(file):
    own = layer_of(file.parts)
    for library, *parts in imported_by(file):
        if library == "pl_wirecut":
            assert parts[0] in ("_core", "_compat")
            assert layer_of(parts) == own or LEVEL[layer_of(parts)] < LEVEL[own]
        elif library == "pennylane":
            assert not any(part.startswith("_") or part == "qcut" for part in parts)
        elif "qiskit" in library or library in ("dask", "distributed"):
            assert own == "devices"


def test_no_import_runs_in_a_circle():
    names = {".".join(file.with_suffix("").parts).removesuffix(".__init__"): file for file in FILES}
    graph = nx.DiGraph()
    for name, file in names.items():
        for library, *parts in imported_by(file):
            source = ".".join(parts if ".".join(parts) in names else parts[:-1])
            if library == "pl_wirecut" and source != name:
                graph.add_edge(name, source)
    assert list(nx.simple_cycles(graph)) == []


def test_no_two_classes_share_a_name():
    trees = (ast.parse((PACKAGE / file).read_text(encoding="utf-8")) for file in FILES)
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_only_the_public_modules_look_public():
    paths = (path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))
    public = {path.as_posix() for path in paths if not re.match("_[a-z]", path.parts[0])}
    assert public == {
        "__init__.py",
        "designs.py",
        "devices/__init__.py",
        "devices/qiskit.py",
        "extending.py",
    }

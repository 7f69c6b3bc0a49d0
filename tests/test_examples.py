"""Every example in the README, the manual and the docstrings runs."""

import ast
import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
import pytest

import pl_wirecut as wc

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.DOTALL | re.MULTILINE)
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := BLOCK.findall(page.read_text(encoding="utf-8")))
}
MODULES = [
    module.name
    for module in pkgutil.walk_packages(wc.__path__, "pl_wirecut.")
    if ">>>" in Path(importlib.util.find_spec(module.name).origin).read_text(encoding="utf-8")
]


@pytest.fixture(autouse=True)
def as_a_user_would(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64(False):
        yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES)
def test_page(page):
    namespace = {"__name__": page}
    for block in PAGES[page]:
        exec(compile(block, page, "exec", dont_inherit=True), namespace)
    assert namespace["wc"] is wc


def run_examples(name, docstring, namespace):
    test = doctest.DocTestParser().get_doctest(docstring, namespace, name, None, 0)
    results = doctest.DocTestRunner().run(test, clear_globs=False)
    return results, test.globs


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name):
    imports = {"jax": jax, "np": np, "qml": qml, "wc": wc}
    _, namespace = run_examples("cut_circuit", wc.cut_circuit.__doc__, imports)
    module = importlib.import_module(name)
    # doctest's own search would miss the public names, whose ``__module__`` is another.
    nodes = ast.walk(ast.parse(Path(module.__file__).read_text(encoding="utf-8")))
    kinds = ast.Module | ast.ClassDef | ast.FunctionDef
    docstrings = [ast.get_docstring(node) or "" for node in nodes if isinstance(node, kinds)]
    results = [run_examples(name, text, vars(module) | namespace)[0] for text in docstrings]
    assert any(result.attempted for result in results)
    assert not any(result.failed for result in results)

"""Every class and function that the manual of 0.2.0 names can be imported from where it was."""

import subprocess
import sys
from importlib import import_module

import pytest

from pl_wirecut import _released

NAMED = {
    "cutter": "Cutter",
    "devices.qiskit": "JobError QiskitDevice",
    "execution.rounds": "Hosted",
    "execution.runner": "Runner",
    "links.base": "Cut Cut.kernel Link Link.branches Link.cone Link.cut Side",
    "links.wire": "WireLink",
    "planning.partition": "Fragment.links",
    "protocols": "Protocol.cost Protocol.job Protocol.obstacle",
    "protocols.base": "Cost Job Protocol",
    "protocols.choice": "BY_NAME",
    "protocols.static": "whole_table",
    "protocols.task": "Task.cut_gates Task.cut_wires Task.decompositions Task.gates Task.partition"
    " Task.words",
    "reconstruction.contraction": "Table contract",
    "reconstruction.record": "Record",
}


@pytest.mark.parametrize("module", NAMED)
def test_the_names_of_the_manual(module):
    for path in NAMED[module].split():
        name, _, member = path.partition(".")
        found = getattr(import_module(f"pl_wirecut.{module}"), name)
        assert not member or hasattr(found, member)


def test_an_old_module_may_be_the_first_import():
    code = "import pl_wirecut.protocols.base; print(pl_wirecut.protocols.base.Job.__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "Job\n"


def test_every_entry_of_the_table_leads_somewhere():
    for new in _released.MOVED.values():
        assert import_module(f"pl_wirecut.{new}")
    for old in _released.RENAMED:
        module, _, name = old.rpartition(".")
        assert callable(getattr(import_module(f"pl_wirecut.{module}"), name))

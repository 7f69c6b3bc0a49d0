import json
import os
from pathlib import Path

import numpy as np
import pytest

from pl_wirecut import CutError, designs
from pl_wirecut._core.designs import storage
from pl_wirecut.designs import Design

DESIGN = designs.pednault(3)


@pytest.fixture
def path(tmp_path):
    DESIGN.save(tmp_path / "design.json")
    return tmp_path / "design.json"


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_loads_as_editors_resave(path, encoding, newline):
    path.write_text(path.read_text(), encoding=encoding, newline=newline)
    assert Design.load(str(path)) == DESIGN


def test_whole_numbers_may_have_a_decimal_point(path):
    path.write_text(json.dumps(json.loads(path.read_text(), parse_int=float)))
    assert Design.load(path) == DESIGN


def test_a_failed_save_leaves_the_old_file_alone(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(CutError, match="No space left"):
        designs.mub(2).save(path)
    assert list(path.parent.iterdir()) == [path]
    assert Design.load(path) == DESIGN


def test_bad_paths_are_refused(tmp_path):
    with pytest.raises(CutError, match="Cannot save"):
        DESIGN.save(tmp_path / "absent" / "design.json")
    with pytest.raises(CutError, match=r"absent\.json\. No such file"):
        Design.load(tmp_path / "absent.json")
    with pytest.raises(CutError, match="A path is needed"):
        Design.load(3)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "not valid JSON"),
        (b'{"format": "pl-wirecut design", "vers', "not valid JSON.*line 1"),
        (b"\x80\x04\x95 a pickle", "not UTF-8"),
        (b"[" * 100_000, "nested too deeply"),
        (b"[1, 2]", 'lacks "format"'),
        (b" " * (storage.MAX_FILE_BYTES + 1), "too large"),
    ],
    ids=["empty", "truncated", "binary", "nested", "foreign", "oversized"],
)
def test_damaged_bytes_name_their_cause(path, content, cause):
    path.write_bytes(content)
    with pytest.raises(CutError, match=cause):
        Design.load(path)


def one_circuit(*gates, weight=1):
    return {"circuits": [{"weight": weight, "gates": gates}]}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "newer.*Upgrade"),
        ({"version": 0}, "never existed"),
        ({"version": "1"}, '"version" is missing'),
        ({"num_wires": 4}, "do not satisfy"),
        ({"num_wires": 64}, "at most 10"),
        ({"circuits": [{}] * 10_001}, "too large"),
        ({"circuits": [None]}, '"weight" is missing from circuit 0'),
        (one_circuit(), "do not satisfy"),
        (one_circuit(weight=float("nan")), "not a finite number"),
        (one_circuit(["device", [0]]), "'device' is unknown"),
        (one_circuit(["CNOT", [0, 0]]), "cannot act on"),
        (one_circuit(["Hadamard", [-1]]), "not a gate"),
        (one_circuit(["RX", [0]]), "takes 1 finite"),
        (one_circuit(["RX", [0], ["pi"]]), "not a finite number"),
        (one_circuit(["QubitUnitary", [0], [1] * 8]), "not unitary"),
    ],
)
def test_damaged_fields_name_their_cause(path, change, cause):
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(CutError, match=cause):
        Design.load(path)


def test_a_file_of_format_version_1_still_opens():
    """The file is never rewritten: it stands for those that users have saved."""
    design = Design.load(Path(__file__).parent / "version-1.json")
    assert design.weights == pytest.approx(np.array([2, 1, 1, -1]) / 3)
    assert design.gamma == pytest.approx(5)
    names = [[op.name for op in circuit] for circuit in design.circuits]
    assert names == [[], ["Hadamard"], ["RX"], ["QubitUnitary"]]
    assert design.circuits[2][0].data == (np.pi / 2,)

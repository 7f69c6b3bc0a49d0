"""Other providers' backends: their replies, their options and their limits."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import make_dataclass
from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pydantic
import pytest
from qiskit import transpile
from qiskit.providers import JobStatus, Options

import pl_wirecut as wc
from pl_wirecut._core.devices.qiskit import compiler
from pl_wirecut._core.devices.qiskit.transports.base import PartialReply, UnreadableReply
from pl_wirecut._core.devices.qiskit.transports.replies import bits_of
from pl_wirecut.devices.qiskit import JobError
from tests.devices.qiskit import providers
from tests.devices.qiskit.providers import Provider
from tests.devices.qiskit.support import (
    assert_within_error,
    exact,
    fail,
    one_cut,
    sampled,
    tape_of,
)

X = np.array([1.2, 0.3])
FORMS = [providers.hexadecimal, providers.binary, providers.binary_shots, providers.only_counts]


def on(backend, wires=2, **options):
    return qml.device("wirecut.qiskit", wires=wires, backend=backend, seed=1, **options)


def prepare(*bits):
    qml.BasisState(np.array(bits), range(len(bits)))
    return qml.sample()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_reply(form, tmp_path):
    backend = Provider(tmp_path, form)
    found = wc.estimate(wc.cut_circuit(sampled(one_cut, on(backend), 8000)))(X)
    assert_within_error(found.value, exact(one_cut, X), found.stderr)
    assert sampled(prepare, on(backend, 5), 3)(1, 1, 0, 1, 0).tolist() == [[1, 1, 0, 1, 0]] * 3


def test_counts_are_put_in_a_random_order(tmp_path):
    def coin():
        qml.H(0)
        return qml.expval(qml.Z(0))

    halves = sampled(coin, on(Provider(tmp_path, providers.only_counts)), (500, 500))()
    assert_within_error(halves, [0, 0], 500**-0.5)


def read(width=3, shots=2, **data):
    rows = bits_of(SimpleNamespace(**data), shots, width, np.random.default_rng(0))
    return sorted(int(row @ 2 ** np.arange(width)) for row in rows)


@pytest.mark.parametrize(
    ("data", "numbers"),
    [
        ({"memory": ["0x6", "0x1"]}, [1, 6]),
        ({"memory": ["0b110", "0b1"]}, [1, 6]),
        ({"memory": ["1 10", "0 01"]}, [1, 6]),
        ({"memory": np.array([6, 1]), "counts": {6: 1, 1: 1.0, 0: 0}}, [1, 6]),
        ({"memory": ["110", "1"]}, [1, 6]),
        ({"memory": ["110", "001", "111"]}, [1, 6]),
        ({"memory": [], "counts": {"0x6": 2}}, [6, 6]),
        ({"memory": ["10", "11"], "counts": {"0x2": 1, "0x3": 1}, "width": 5}, [2, 3]),
        ({"memory": ["10", "11"], "counts": {"0x10": 1, "0x11": 1}, "width": 5}, [16, 17]),
    ],
)
def test_replies_that_can_be_read(data, numbers):
    assert read(**data) == numbers


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        ({}, PartialReply, "neither shots nor counts"),
        ({"counts": {"001": 1}}, PartialReply, "1 of its 2 shots"),
        ({"memory": ["001"], "counts": {"001": 2}}, PartialReply, "1 of its 2 shots"),
        ({"memory": ["001"] * 2, "counts": {"100": 2}}, UnreadableReply, "do not add up"),
        ({"memory": ["10", "11"], "width": 5}, UnreadableReply, "binary or hexadecimal"),
        ({"memory": ["0x8", "0x0"]}, UnreadableReply, "are not 3 bits"),
        ({"memory": ["00001", "00000"]}, UnreadableReply, "are not 3 bits"),
        ({"memory": ["012", "000"]}, UnreadableReply, "are not 3 bits"),
        ({"memory": [[0.1, 0.3], [0.2, 0.1]]}, UnreadableReply, "not strings of bits"),
        ({"counts": {"001": 0.5, "000": 0.5}}, UnreadableReply, "not whole numbers"),
    ],
)
def test_replies_that_cannot(data, error, message):
    with pytest.raises(error, match=message):
        read(**data)


def test_an_unreadable_reply_is_refused_at_once_and_names_the_job(tmp_path, waits):
    backend = Provider(tmp_path, lambda data, width: data | {"counts": {"0x0": 3}})
    with pytest.raises(JobError, match="job provider-000 cannot be read"):
        sampled(prepare, on(backend), 3)(1, 0)
    assert not waits


def test_replies_are_fetched_again_and_matched_by_name(tmp_path, waits):
    backend = Provider(tmp_path)
    backend.faults = [fail(TimeoutError()), lambda results: results[:1], lambda r: r[::-1]]
    first, second = on(backend).execute([tape_of(prepare, *b, shots=1) for b in [(1, 0), (0, 1)]])
    assert (first.tolist(), second.tolist()) == ([[1, 0]], [[0, 1]])
    assert (waits, backend.paid) == ([1, 2], [[1, 1]])


class BoundedOptions(pydantic.BaseModel):
    shots: int = pydantic.Field(default=10, le=40)


def validated():
    options = Options(shots=10)
    options.set_validator("shots", (1, 40))
    return options


@pytest.mark.parametrize(
    "options",
    [None, {}, object(), make_dataclass("Slotted", ["shots"], slots=True)(5), BoundedOptions()],
    ids=lambda options: type(options).__name__,
)
def test_options_may_be_any_object(options, tmp_path):
    backend = Provider(tmp_path)
    backend._options = options
    assert sampled(prepare, on(backend), 2)(0, 1).tolist() == [[0, 1]] * 2


@pytest.mark.parametrize(
    ("attributes", "given"),
    [
        ({}, 40),
        ({"max_shots": 40}, None),
        ({"MAX_SHOTS": 40}, 1000),
        ({"_max_shots": 40}, None),
        ({"_max_shots": 1}, 40),
        ({"configuration": lambda: SimpleNamespace(max_shots=40)}, None),
        ({"_options": validated()}, None),
        ({"_options": BoundedOptions()}, None),
    ],
)
def test_limits_on_shots_and_circuits(attributes, given, tmp_path):
    backend = Provider(tmp_path)
    vars(backend).update(attributes, max_circuits=2)
    assert len(sampled(prepare, on(backend, max_shots=given), 120)(0, 1)) == 120
    assert backend.paid == [[40, 40], [40]]


class WithALastStage(Provider):
    def get_scheduling_stage_plugin(self):
        return None


@pytest.mark.parametrize("kind", [Provider, WithALastStage])
def test_a_transpiler_that_needs_numbers(kind, tmp_path, monkeypatch):
    def as_aqts(circuit, *args, **options):
        if circuit.num_parameters:
            assert kind is Provider
            raise TypeError("A parameter is not a number.")
        return transpile(circuit, *args, **options)

    monkeypatch.setattr(compiler, "transpile", as_aqts)
    qnode = wc.cut_circuit(sampled(one_cut, on(kind(tmp_path)), 8000))
    for x in (X, -2 * X):
        found = wc.estimate(qnode)(x)
        assert_within_error(found.value, exact(one_cut, x), found.stderr)


def test_an_error_names_the_jobs_of_earlier_rounds(tmp_path):
    backend = Provider(tmp_path)
    backend.statuses["provider-001"] = JobStatus.ERROR
    qnode = wc.cut_circuit(sampled(one_cut, on(backend), 2000), protocol="adaptive")
    with pytest.raises(JobError, match=r"provider-001 failed.*earlier jobs are provider-000") as e:
        qnode(X)
    assert e.value.job_ids == ("provider-000", "provider-001")


def test_a_pool_keeps_providers_from_its_workers_and_names_all_their_jobs(tmp_path):
    backends = [Provider(tmp_path, name=name) for name in "ab"]
    backends[0].statuses["a-000"] = JobStatus.CANCELLED
    with ProcessPoolExecutor(1) as workers:
        pool = wc.DevicePool(map(on, backends), workers)
        with pytest.raises(JobError, match=r"a-000 was cancelled.*a-000, b-000") as caught:
            wc.cut_circuit(sampled(one_cut, pool, 600), protocol="static")(X)
    assert caught.value.job_ids == ("a-000", "b-000")

"""A script is changed between two runs, and pays only for what is new."""

import jax
import numpy as np
import pennylane as qml
import pytest
from qiskit_aer import AerJob

import pl_wirecut as wc
from tests.devices.qiskit.journal.coins import coins, toss
from tests.devices.qiskit.support import fail, one_cut, sampled, tape_of

X = np.array([1.2, 0.3])


def model_on(device):
    return wc.cut_circuit(sampled(one_cut, device, 300), protocol="static")


def descend(model, x, steps, before_each=lambda x: None):
    """Each step is two jobs: the value, and then its shifts."""
    x = qml.numpy.array(x)
    for _ in range(steps):
        before_each(x)
        x = x - 0.3 * qml.grad(model)(x)
    return x.tolist()


def test_more_epochs_with_an_evaluation_at_the_end(start, backend):
    for steps in (1, 2, 2, 1):
        model = model_on(start())
        model(np.add(descend(model, X, steps), 1))
    assert len(backend.paid) == 2 * 2 + 2


def test_a_start_from_the_scripts_own_checkpoint(start, backend):
    model = model_on(start())
    checkpoint = descend(model, X, 1)
    after = descend(model, checkpoint, 1)
    model = model_on(start())
    assert descend(model, checkpoint, 1) == after
    descend(model, after, 1)
    assert len(backend.paid) == 3 * 2


def with_an_untrained_start(x):
    """In the adaptive protocol, the first round of every step has the same circuits."""
    qml.RY(0.7, 0)
    qml.CNOT([0, 1])
    qml.WireCut(1)
    qml.RY(x[0], 1)
    qml.CNOT([1, 2])
    return qml.expval(qml.Z(2))


def in_rounds(device):
    return wc.cut_circuit(sampled(with_an_untrained_start, device, 300), protocol="adaptive")


def in_rounds_on_a_pool(device):
    return in_rounds(wc.DevicePool([device]))


def against_a_reference(device):
    model = model_on(device)
    return lambda x: (model(x) - model(X + 1)) ** 2


@pytest.mark.parametrize("loss_on", [in_rounds, in_rounds_on_a_pool, against_a_reference])
def test_a_checkpoint_when_every_step_repeats_a_batch(start, backend, loss_on):
    loss = loss_on(start())
    checkpoint = descend(loss, X, 1)
    after, paid = descend(loss, checkpoint, 2), len(backend.paid)
    assert (descend(loss_on(start()), checkpoint, 2), len(backend.paid)) == (after, paid)


def test_a_round_without_trained_gates_does_not_hide_an_unseeded_start(start, backend):
    in_rounds(start())(X)
    paid = len(backend.paid)
    with pytest.raises(wc.CutError, match=r"round of a circuit with other angles.*unseeded"):
        in_rounds(start())(X + 0.1)
    assert len(backend.paid) == paid


def test_rounds_replay_whether_a_batch_is_mapped_or_broadcast(start, backend):
    batch = np.array([[1.2, 0.3]])
    mapped, paid = jax.vmap(in_rounds(start()), in_axes=1)(batch), len(backend.paid)
    np.testing.assert_allclose(in_rounds(start())(batch), mapped, atol=1e-6)
    assert len(backend.paid) == paid


@pytest.mark.torch
def test_a_loss_that_torch_prints_without_gradients(start, backend):
    torch = pytest.importorskip("torch")

    def step(prints):
        model, x = model_on(start()), torch.tensor(X, requires_grad=True)
        if prints:
            with torch.no_grad():
                model(x)
        (model(x) ** 2).backward()
        return x.grad.tolist()

    assert step(prints=False) == step(prints=True)
    assert len(backend.paid) == 2 + 1


def test_one_more_printed_loss_leaves_each_gradient_its_own_value(start, backend):
    trained, printed = descend(model_on(start()), X, 2), [[], []]
    for losses in printed:
        model = model_on(start())
        assert descend(model, X, 2, lambda x, m=model, seen=losses: seen.append(m(x))) == trained
    assert printed[0] == printed[1]
    assert descend(model_on(start()), X, 2) == trained
    assert len(backend.paid) == 2 * 2 + 2


def test_one_more_printed_loss_in_a_pool(start, backend):
    def run(prints):
        model = model_on(wc.DevicePool([start()]))
        return descend(lambda x: model(x) ** 2, X, 2, model if prints else lambda x: None)

    assert run(prints=False) == run(prints=True)
    assert len(backend.paid) == 2 * 2 + 2


def test_an_evaluation_that_a_later_step_has_used_stays_with_that_step(start, backend):
    model_on(start())(X)
    trained = descend(model_on(start()), X, 1)
    assert len(backend.paid) == 2
    model = model_on(start())
    assert (descend(model, X, 1, model), len(backend.paid)) == (trained, 3)


def test_a_result_is_used_once_and_further_calls_are_appended(start, backend):
    recorded = toss(start())
    runs = [[toss(device), toss(device)] for device in map(start, [backend] * 2)]
    assert runs[0] == runs[1]
    assert runs[0][0] == recorded != runs[0][1]
    assert len(backend.paid) == 2


def test_another_script_may_extend_the_file(start, backend):
    first = toss(start(), 1.0)
    device = start()
    device.journal.extend()
    second = toss(device, 2.0)
    assert [toss(start(), 2.0), toss(start(), 1.0)] == [second, first]
    assert len(backend.paid) == 2


def test_a_new_job_on_a_seeded_simulator_does_not_repeat_a_recorded_one(start):
    device = start(None, seed=5)
    _, recorded = toss(device, 1.0), [toss(device, 2.0), toss(device)]
    device = start(None, seed=5)
    assert [toss(device, 2.0), toss(device)] == recorded
    assert toss(device) != recorded[1]  # Each is the third job of its run.


def test_nor_does_a_job_that_is_submitted_again(start, monkeypatch):
    device = start(None, seed=5)
    recorded = toss(device)
    with monkeypatch.context() as patch:
        patch.setattr(AerJob, "result", fail(KeyboardInterrupt()))
        with pytest.raises(KeyboardInterrupt):
            toss(device, np.pi / 2, qml.RY)
    assert toss(start(None, seed=5), np.pi / 2, qml.RY) != recorded  # Each is its run's first job.


def test_nor_does_a_job_after_one_that_was_tried_twice(start, monkeypatch):
    device = start(None, seed=5)
    with monkeypatch.context() as patch:
        patch.setattr(AerJob, "result", fail(KeyboardInterrupt()))
        with pytest.raises(KeyboardInterrupt):
            toss(device)
    recorded = [toss(device), toss(device)]
    device = start(None, seed=5)
    assert [toss(device), toss(device)] == recorded
    assert toss(device) not in recorded


def test_the_members_of_a_pool_may_change_places(start, backend):
    recorded = toss(start())
    device = start()
    device.journal_lane = 1
    assert (toss(device), len(backend.paid)) == (recorded, 1)


def next_single(x):
    return np.nextafter(np.float32(x), np.float32(np.inf))


@pytest.mark.parametrize(
    ("first", "second", "is_same"),
    [
        (np.float32(0.45), next_single(0.45), True),
        (np.float32(100.3), next_single(100.3), True),
        (np.float32(0.45), 0.45, True),
        (0.45, np.float32(0.45), True),
        (float(np.float32(0.45)) + np.pi / 2, float(next_single(0.45)) + np.pi / 2, True),
        (np.float32(0.45), np.float32(0.45001), False),
        (0.45, 0.45 + 3e-8, False),
        (0.5, 0.5 + 1e-7, False),
        (20000.1, 20000.1005, False),
        (1e6 + 0.3, 1e6 + 1.2, False),
        (np.float32(1e6), next_single(1e6), False),
    ],
)
def test_angles_match_within_their_own_precision(start, first, second, is_same):
    recorded = toss(start(), first)
    if is_same:
        assert toss(start(), second) == recorded
    else:
        with pytest.raises(wc.CutError, match="angle 0 of circuit 0"):
            toss(start(), second)


@pytest.mark.parametrize(("grad", "array"), [(qml.grad, qml.numpy.array), (jax.grad, np.array)])
def test_a_gradient_in_single_precision(start, backend, grad, array):
    x = X.astype(np.float32)
    first, paid = grad(model_on(start()))(array(x)), backend.paid
    np.testing.assert_allclose(grad(model_on(start()))(array(next_single(x))), first, atol=1e-6)
    assert backend.paid == paid


def test_a_state_in_single_precision_that_was_widened(start):
    def run(tilt):
        state = np.array([np.cos(tilt), np.sin(tilt)]).astype(float)
        return toss(start(), state, lambda x, wire: qml.StatePrep(x, wire, validate_norm=False))

    assert run(np.float32(0.7)) == run(next_single(0.7))


def test_the_circuits_of_a_batch_may_come_in_another_order(start):
    tapes = [tape_of(coins, x, shots=shots) for x, shots in [(1, 64), (2, 64), (1, 32), (1, 64)]]
    recorded = [samples.tolist() for samples in start().execute(tapes)]
    again = start().execute([tapes[i] for i in (2, 0, 3, 1)])
    assert [samples.tolist() for samples in again] == [recorded[i] for i in (2, 0, 3, 1)]

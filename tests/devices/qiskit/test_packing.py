"""``pack=True``: results agree with the uncut circuit's, and the chip is used as promised."""

import pickle
from collections import Counter, defaultdict
from functools import cache
from itertools import combinations

import jax
import networkx as nx
import numpy as np
import pennylane as qml
import pytest
import rustworkx as rx
from hypothesis import given
from hypothesis import strategies as st
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2, FakeSherbrooke

import pl_wirecut as wc
from benchmarks.clifford_chip import CliffordChip
from benchmarks.workloads import chain, graph_state, ising, layered, right_angles, trotter
from pl_wirecut._core.devices.qiskit.batching import Demand, JobLimits, fits, most_jobs
from pl_wirecut._core.devices.qiskit.defects import defects_of, defects_used
from pl_wirecut._core.devices.qiskit.metering import most_executions
from pl_wirecut._core.devices.qiskit.packing import Eligibility, plan_packed_jobs
from pl_wirecut._core.devices.qiskit.packing.regions import RegionFinder
from tests.devices.qiskit.ibm_service import ibm_backend
from tests.devices.qiskit.support import assert_within_error, exact, one_cut, sampled

SHOTS = 20_000


class WholeAer(AerSimulator):
    """Aer with a ``run`` of its own, so that it is sent the circuits of the whole chip."""

    def run(self, circuits, **options):
        return super().run(circuits, **options)


@cache
def guadalupe():
    return FakeGuadalupeV2().target


def small_chip(kind=AerSimulator, **options):
    """Sixteen qubits without noise, for any angles."""
    return kind(target=guadalupe(), **options)


def packed(backend, wires=3, **options):
    return qml.device("wirecut.qiskit", wires, backend=backend, pack=True, **{"seed": 1} | options)


def cut(circuit, device, shots=SHOTS, **options):
    return wc.cut_circuit(sampled(circuit, device, shots), seed=1, **options)


CASES = {
    "wire cuts": (chain(2, 3, 1, ising), {}),
    "a cut of two wires": (chain(2, 3, 2), {}),
    "gate cuts": (layered(4, 2), {"partition": [[0, 1], [2, 3]]}),
    "trained gate cuts": (trotter(4, 1), {"partition": [[0, 1], [2, 3]]}),
    "parts": (layered(6, 1), {"auto_cutter": True}),
    "adaptive": (chain(2, 3, 1, ising), {"protocol": "adaptive"}),
    "Monte Carlo": (chain(2, 2, 1), {"protocol": wc.Adaptive("monte-carlo")}),
}
MONTE_CARLO = pytest.param("Monte Carlo", marks=pytest.mark.slow)


@pytest.mark.parametrize("case", [*list(CASES)[:-1], MONTE_CARLO])
def test_a_value_agrees_within_its_error_bar(case):
    (circuit, angles), options = CASES[case]
    found = wc.estimate(cut(circuit, packed(small_chip(), 4), **options))(angles)
    assert found.stderr < 0.2
    assert_within_error(found.value, exact(circuit, angles), found.stderr)


@pytest.mark.parametrize(
    ("options", "kind"),
    [({}, WholeAer), ({}, AerSimulator), ({"protocol": "adaptive"}, AerSimulator)],
)
def test_a_gradient_agrees_at_angles_that_are_not_clifford(options, kind):
    x, device = np.array([0.7, 1.1]), packed(small_chip(kind), ["a", "b"])
    gradient = jax.grad(cut(one_cut, device, **options))(x)
    # One shot of a cut of gamma 3 is at most 3, and each fragment has about half of them.
    assert_within_error(gradient, jax.grad(lambda x: exact(one_cut, x))(x), 3 / SHOTS**0.5)


@pytest.mark.slow
def test_a_gradient_of_parts_and_of_cut_gates_agrees_on_a_large_chip():
    circuit, angles = layered(6, 1)
    angles = right_angles(angles, seed=3)
    expected = jax.grad(lambda x: exact(circuit, x))(angles)
    assert abs(expected).max() > 0.9
    for options in ({"auto_cutter": True}, {"partition": [range(3), range(3, 6)]}):
        qnode = cut(circuit, packed(CliffordChip(is_noisy=False), 4), **options)
        stderr = (wc.plan(qnode)(angles).variance / SHOTS) ** 0.5  # a shift's is no larger
        assert 5 * stderr < 0.5
        assert_within_error(jax.grad(qnode)(angles), expected, stderr)


def misreading_qubits():
    """Readout errors that the calibration does not show, and that differ on every qubit."""
    model = NoiseModel()
    for qubit, (up, down) in enumerate(np.random.default_rng(0).uniform(0, 0.2, (16, 2))):
        model.add_readout_error([[1 - up, up], [down, 1 - down]], [qubit])
    return small_chip(noise_model=model)


@pytest.mark.parametrize("case", ["wire cuts", "gate cuts", MONTE_CARLO])
def test_readout_mitigation_corrects_each_physical_qubit(case):
    (circuit, angles), options = CASES[case]
    angles, shots = angles / 2, 5 * SHOTS
    found = [
        wc.estimate(
            cut(circuit, packed(misreading_qubits(), readout_mitigation=on), shots, **options)
        )(angles)
        for on in (False, True)
    ]
    assert abs(found[0].value - exact(circuit, angles)) > 5 * found[1].stderr
    assert_within_error(found[1].value, exact(circuit, angles), found[1].stderr)


def test_each_shot_is_corrected_for_its_own_region():
    def circuit():
        qml.X(0)
        qml.CNOT([0, 1])
        qml.WireCut(1)
        qml.CNOT([1, 2])
        return qml.expval(qml.Z(2))

    chip = CliffordChip(is_noisy=False)
    chip.misreading = dict(enumerate(np.random.default_rng(0).choice([0, 0.2], 156)))
    qnode = cut(circuit, packed(chip, 2, readout_mitigation=True), 400_000)
    found = wc.estimate(qnode)()
    assert found.stderr < 0.02
    assert_within_error([found.value, qnode()], [-1, -1], found.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("is_mitigated", [False, True])
def test_error_bars_match_the_spread_of_packed_values(is_mitigated):
    circuit, angles = chain(2, 2, 1, ising)
    chip, runs = misreading_qubits() if is_mitigated else small_chip(), 80
    estimate = wc.estimate(cut(circuit, packed(chip, 2, readout_mitigation=is_mitigated), 10_000))
    found = [estimate(angles) for _ in range(runs)]
    ratio = np.std([f.value for f in found], ddof=1) / np.mean([f.stderr for f in found])
    assert abs(ratio - 1) < 4 / (2 * runs) ** 0.5


def rotated(x):
    qml.RY(x, 0)
    qml.CNOT([0, 1])
    return qml.expval(qml.Z(0)), qml.var(qml.Z(1)), qml.probs([0, 1])


@pytest.mark.parametrize("is_mitigated", [False, True])
def test_an_uncut_batch_with_a_shot_vector(is_mitigated):
    x, shots = np.linspace(0.2, 2.9, 5), 20_000
    chip = misreading_qubits() if is_mitigated else small_chip()
    found = sampled(rotated, packed(chip, 2, readout_mitigation=is_mitigated), [shots] * 2)(x)
    for own in found:
        for actual, expected in zip(own, exact(rotated, x), strict=True):
            assert_within_error(actual, expected, 2 * (1 + is_mitigated) / shots**0.5)


@pytest.mark.parametrize("shots", [1, 7, 997])
def test_samples_are_exactly_the_shots_and_belong_to_their_own_circuit(shots):
    def flipped(bits):
        qml.RX(np.pi * bits[:, 0], 0)
        qml.RX(np.pi * bits[:, 1], 2)
        qml.CNOT([0, 1])
        return qml.sample(wires=[2, 0, 1])

    bits, chip = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]), CliffordChip(is_noisy=False)
    samples = sampled(flipped, packed(chip), shots)(bits)
    np.testing.assert_array_equal(samples, np.repeat(bits[:, None, [1, 0, 0]], shots, axis=1))
    assert chip.executions <= 4 + shots / 5


def groups_of(circuit):
    """The sets of physical qubits that a circuit's gates join."""
    places = ([circuit.find_bit(q).index for q in step.qubits] for step in circuit.data)
    return list(nx.connected_components(nx.Graph([(on[0], on[-1]) for on in places])))


@pytest.mark.parametrize(("wires", "least"), [(6, 10), (11, 5)])
def test_regions_are_apart_and_sound_and_save_executions(wires, least):
    chip, circuit = CliffordChip(), graph_state(nx.path_graph(wires))
    sampled(circuit, packed(chip, wires), 4000)()
    assert 2 * 4000 / chip.executions >= least  # it has two groups of commuting terms
    distance = chip.coupling_map.distance
    for whole in (whole for circuits, _ in chip.jobs for whole in circuits):
        assert not defects_used(whole, defects_of(chip.target))
        for one, other in combinations(groups_of(whole), 2):
            assert min(distance(a, b) for a in one for b in other) >= 2
        used = set().union(*groups_of(whole))
        assert max(chip.target["measure"][q,].error for q in used) < 0.08


def test_a_branching_circuit_gets_regions_that_need_no_swap():
    chip = CliffordChip(is_noisy=False)
    assert sampled(graph_state(nx.star_graph(3)), packed(chip, 4), 1000)() == [1, 1, 1, 1]
    whole = chip.jobs[0][0][0]
    assert whole.count_ops()["cz"] == 3 * len(groups_of(whole)) > 30


def test_couplers_that_work_in_one_direction_are_followed(jobs):
    backend = FakeSherbrooke()
    device = packed(WholeAer(target=backend.target), 3, method="matrix_product_state")
    assert sampled(graph_state(nx.path_graph(3)), device, 100)() == [1, 1, 1]
    [job] = jobs
    for whole in (pub.circuit for pub in job.pubs):
        assert len(groups_of(whole)) > 10
        for step in whole.data:
            qubits = tuple(whole.find_bit(qubit).index for qubit in step.qubits)
            assert backend.target.instruction_supported(step.name, qubits)


def test_a_poor_coupler_inside_a_region_is_not_used(jobs):
    backend = GenericBackendV2(10, coupling_map=CouplingMap.from_grid(2, 5), seed=1)
    for pair in ((0, 1), (1, 0)):
        backend.target["cx"][pair].error = 0.4
    sampled(graph_state(nx.path_graph(4)), packed(WholeAer(target=backend.target), 4), 100)()
    [whole, *_] = [pub.circuit for job in jobs for pub in job.pubs]
    assert len(groups_of(whole)) == 2
    assert not defects_used(whole, frozenset({(0, 1)}))


def test_a_wide_shape_still_finds_several_regions():
    regions = RegionFinder(CliffordChip().target).regions(rx.generators.path_graph(30))
    assert len(regions) >= 2
    assert len({qubit for region in regions for qubit in region}) == 30 * len(regions)


@pytest.mark.parametrize("shots", [3, 50, 1001])
@pytest.mark.parametrize("is_cut", [False, True])
def test_a_difference_between_regions_does_not_look_like_a_gradient(shots, is_cut):
    def circuit(x):
        for wire in range(4):
            qml.RZ(x[wire], wire)
        qml.CNOT([0, 1])
        qml.CNOT([2, 3])
        return qml.expval(qml.Z(1) + qml.Z(3))

    chip = CliffordChip(is_noisy=False)  # Half of its qubits always read wrongly.
    chip.misreading = dict(enumerate(np.random.default_rng(0).integers(2, size=156).tolist()))
    if is_cut:
        qnode = cut(circuit, packed(chip, 2), shots, auto_cutter=True)
    else:
        qnode = sampled(circuit, packed(chip, 4), shots)
    np.testing.assert_allclose(jax.grad(qnode)(np.zeros(4)), 0, atol=1e-12)
    assert shots < 50 or abs(qnode(np.zeros(4))) < 1.5  # so the regions do differ


@given(
    st.lists(
        st.tuples(st.integers(1, 5000), st.integers(0, 3), st.integers(1, 4), st.booleans()),
        min_size=1,
        max_size=8,
    ),
    st.sampled_from([JobLimits(), JobLimits(50, 3000), JobLimits(bindings=7, seconds=2.0)]),
)
def test_equal_circuits_get_the_same_regions_within_the_limits_and_the_bounds(kinds, limits):
    regions = [14, 14, 5, 1]
    listed = [kind for kind in kinds for _ in range(kind[2])]
    demands = [Demand(shots, is_exact, seconds=1e-3) for shots, _, _, is_exact in listed]
    places = [Eligibility(regions[s], regions[s], s) for _, s, _, _ in listed]
    jobs = plan_packed_jobs(demands, places, limits)
    spent = defaultdict(Counter)
    for job in jobs:
        assert fits(job, demands, limits)
        for row in job.rows:
            assert len({region for region, _ in row}) == len(row)
            assert len({places[index].shape for _, index in row}) == 1
            for region, index in row:
                spent[index][region] += job.shots
    for i, demand in enumerate(demands):
        assert abs(spent[i].total() - demand.shots) <= demand.shots / 10 * (not listed[i][3])
        assert spent[i] == spent[listed.index(listed[i])]
    shots = [demand.shots for demand in demands]
    assert sum(own.total() for own in spent.values()) <= sum(shots)
    most = most_executions(shots, [place.regions for place in places], len(shots))
    assert sum(job.shots * len(job.rows) for job in jobs) <= most
    assert len(jobs) <= most_jobs(demands, most, limits, max(place.regions for place in places))


def test_ibm_gets_one_job_of_the_whole_chip_with_folded_angles_and_short_measurements(cloud):
    def circuit(x):
        qml.RY(1.0, 0)
        qml.measure(0, reset=True)
        qml.H(0)
        qml.IsingZZ(x, [0, 1])
        return qml.expval(qml.X(0))

    x, device = np.array([-2.0, 0.4]), packed(ibm_backend(cloud, True, measure_2=True), 2)
    assert_within_error(sampled(circuit, device, 2000)(x), np.cos(x), 2000**-0.5)
    assert (len(cloud.jobs), cloud.shots) == (1, 2000)
    assert all(c.count_ops()["rzz"] == c.count_ops()["measure_2"] == 2 for c in cloud.circuits)


def test_auto_takes_static_and_dynamic_circuits_run_alone_with_a_warning(cloud):
    x, device = np.array([0.7, 1.1]), packed(ibm_backend(cloud), ["a", "b"])
    assert wc.plan(cut(one_cut, device))(x).protocol == "static"
    with pytest.warns(UserWarning, match="conditional gates are not packed"):
        value = cut(one_cut, device, 2000, protocol="dynamic")(x)
    assert_within_error(value, exact(one_cut, x), 3 / 2000**0.5)


def test_a_later_batch_transpiles_nothing():
    qnode = cut(one_cut, device := packed(small_chip(), ["a", "b"]), 1000)
    with qml.Tracker(device) as tracker:
        qnode([0.1, 0.2]), qnode([0.3, 0.4])
    assert tracker.history["transpilations"][0] > tracker.history["transpilations"][1] == 0
    assert 1900 <= tracker.totals["shots"] <= 2000


def test_it_is_off_by_default_and_survives_a_pickle():
    assert not qml.device("wirecut.qiskit", 2, backend=small_chip()).pack
    device = pickle.loads(pickle.dumps(packed(FakeGuadalupeV2(), ["a", "b"])))
    assert wc.plan(cut(one_cut, device))([0.1, 0.2]).executions < SHOTS / 2


def test_options_that_cannot_work_are_named():
    with pytest.raises(wc.CutError, match="cannot follow initial_layout"):
        packed(small_chip(), initial_layout=[0, 1, 2])
    with pytest.raises(wc.CutError, match="must be True or False"):
        qml.device("wirecut.qiskit", 2, pack="yes")
    with pytest.warns(UserWarning, match="pack has no effect: aer_simulator has no coupling map"):
        assert not packed(AerSimulator()).pack

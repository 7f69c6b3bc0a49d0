"""One way to build each of PennyLane's qubit operations and templates.

A recipe takes a source of numbers ``a`` and wires ``w``. ``a()`` is an angle, which may be trained
or a batch; ``a(*shape)`` is an array of them; the other methods give constants.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pennylane as qml
from scipy.sparse import csr_matrix


@dataclass(frozen=True)
class Recipe:
    """Its last ``clean`` wires must be fresh. A ``state`` needs them all so."""

    wires: int
    build: Callable
    clean: int = 0
    kind: str = "gate"


def state(wires, build):
    return Recipe(wires, build, wires, "state")


def channel(wires, build):
    return Recipe(wires, build, 0, "channel")


def plain(name):
    gate = getattr(qml, name)
    count = gate.num_params if isinstance(gate.num_params, int) else 0
    return Recipe(gate.num_wires, lambda a, w: gate(*(a() for _ in range(count)), wires=w))


def layers(name, wires, *shape, **options):
    return Recipe(wires, lambda a, w: getattr(qml, name)(a(*shape), wires=w, **options))


def network(name, blocks):
    def block(weights, wires):
        qml.RY(weights[0], wires[0])
        qml.CNOT(wires)

    return Recipe(4, lambda a, w: getattr(qml, name)(w, 2, block, 1, a(blocks, 1)))


def rotation(a, w):
    return qml.RY.compute_matrix(a.single()) @ qml.RZ.compute_matrix(a.single())


def unit_vector(a, n):
    values = qml.math.cos(a(n))
    return values / qml.math.sqrt(qml.math.sum(values**2))


def hamiltonian(a, w):
    return qml.dot([a.single(), 0.4], [qml.X(w[0]) @ qml.Y(w[1]), qml.Z(w[0])])


def fixed_hamiltonian(w):
    return qml.Hamiltonian([0.3, 0.6], [qml.X(w[0]), qml.Z(w[0]) @ qml.Y(w[-1])])


def two_rotations(time, angle, wires):
    qml.RX(time * angle, wires[0])
    qml.IsingZZ(time, wires)


@qml.templates.Subroutine
def subroutine(angle, wires):
    qml.RY(angle, wires[0])
    qml.CZ([wires[0], wires[1]])


PLAIN = """X Y Z Hadamard S T SX CNOT CY CZ CH CCZ SWAP ISWAP SISWAP ECR CSWAP Toffoli QubitCarry
QubitSum RX RY RZ Rot PhaseShift U1 U2 U3 CRX CRY CRZ CRot ControlledPhaseShift CPhaseShift00
CPhaseShift01 CPhaseShift10 IsingXX IsingXY IsingYY IsingZZ PSWAP FermionicSWAP OrbitalRotation
SingleExcitation SingleExcitationMinus SingleExcitationPlus DoubleExcitation DoubleExcitationMinus
DoubleExcitationPlus"""
HF = np.array([1, 1, 0, 0])
R = Recipe

# A name is that of a class, and after a slash that of a variant.
GATES = {name: plain(name) for name in PLAIN.split()} | {
    "Identity": R(2, lambda a, w: qml.Identity(w)),
    "GlobalPhase": R(1, lambda a, w: qml.GlobalPhase(a(), w)),
    "GlobalPhase/no wires": R(1, lambda a, w: qml.GlobalPhase(a())),
    "Barrier": R(2, lambda a, w: qml.Barrier(w)),
    "Snapshot": R(1, lambda a, w: qml.Snapshot()),
    "MultiRZ": R(3, lambda a, w: qml.MultiRZ(a(), w)),
    "PauliRot": R(3, lambda a, w: qml.PauliRot(a(), a.pick("XYZ", "XIY", "III", "IZI"), w)),
    "PCPhase": R(2, lambda a, w: qml.PCPhase(a(), a.pick(1, 2, 3), w)),
    "MultiControlledX": R(3, lambda a, w: qml.MultiControlledX(w, a.bits(2))),
    "MultiControlledX/work": R(5, lambda a, w: qml.MultiControlledX(w[:4], work_wires=w[4:]), 1),
    "IntegerComparator": R(3, lambda a, w: qml.IntegerComparator(2, w, geq=a.pick(True, False))),
    "QubitUnitary": R(2, lambda a, w: qml.QubitUnitary(a.unitary(4), w)),
    "QubitUnitary/trained": R(1, lambda a, w: qml.QubitUnitary(rotation(a, w), w)),
    "QubitUnitary/sparse": R(1, lambda a, w: qml.QubitUnitary(csr_matrix(a.unitary(2)), w)),
    "ControlledQubitUnitary": R(
        2, lambda a, w: qml.ControlledQubitUnitary(a.unitary(2), w, a.bits(1))
    ),
    "DiagonalQubitUnitary": R(2, lambda a, w: qml.DiagonalQubitUnitary(qml.math.exp(1j * a(4)), w)),
    "BlockEncode": R(2, lambda a, w: qml.BlockEncode(0.3 * qml.math.cos(a(2, 2)), w)),
    "SpecialUnitary": R(1, lambda a, w: qml.SpecialUnitary(a(3), w)),
    "Evolution": R(2, lambda a, w: qml.evolve(qml.X(w[0]) @ qml.Y(w[1]), a())),
    "Evolution/sum": R(2, lambda a, w: qml.evolve(fixed_hamiltonian(w), a())),
    "Evolution/coefficient": R(1, lambda a, w: qml.evolve(a.single() * qml.Y(w[0]), 0.7)),
    "Evolution/coefficients": R(2, lambda a, w: qml.evolve(hamiltonian(a, w), a.single())),
    "Exp": R(2, lambda a, w: qml.exp(qml.Z(w[0]) @ qml.X(w[1]), 1j * a())),
    "Exp/coefficients": R(2, lambda a, w: qml.exp(hamiltonian(a, w), 0.6j)),
    "Prod": R(2, lambda a, w: qml.RX(a(), w[0]) @ qml.CZ(w) @ qml.RY(a(), w[1])),
    "SProd": R(1, lambda a, w: qml.s_prod(1j, qml.RX(a.single(), w))),
    "Sum": R(1, lambda a, w: 0.6 * qml.X(w[0]) + 0.8 * qml.Z(w[0])),
    "LinearCombination": R(1, lambda a, w: qml.Hamiltonian([0.6, 0.8], [qml.X(w), qml.Y(w)])),
    "Hermitian": R(1, lambda a, w: qml.Hermitian(np.array([[0.6, 0.8], [0.8, -0.6]]), w)),
    "ChangeOpBasis": R(2, lambda a, w: qml.change_op_basis(qml.H(w[0]), qml.CRZ(a(), w))),
    "MidMeasure": R(1, lambda a, w: qml.measure(w[0], reset=a.pick(True, False)), kind="measure"),
}

STATES = {
    "StatePrep": state(2, lambda a, w: qml.StatePrep(a.unitary(4)[0], w)),
    "StatePrep/trained": state(2, lambda a, w: qml.StatePrep(unit_vector(a, 4), w)),
    "StatePrep/zeros": state(2, lambda a, w: qml.StatePrep(np.array([0, 0.6, 0, 0.8j]), w)),
    "StatePrep/sparse": state(2, lambda a, w: qml.StatePrep(csr_matrix([0, 0.6, 0.8, 0]), w)),
    "BasisState": state(2, lambda a, w: qml.BasisState(np.array(a.bits(2)), w)),
    "BasisEmbedding": state(2, lambda a, w: qml.BasisEmbedding(a.pick(1, 2, 3), w)),
    "AmplitudeEmbedding": state(
        2, lambda a, w: qml.AmplitudeEmbedding(a(3), w, pad_with=0.3, normalize=True)
    ),
    "CosineWindow": state(2, lambda a, w: qml.CosineWindow(w)),
    "MottonenStatePreparation": state(
        2, lambda a, w: qml.MottonenStatePreparation(a.unitary(4)[0], w)
    ),
    "MultiplexerStatePreparation": state(
        2, lambda a, w: qml.MultiplexerStatePreparation(a.unitary(4)[0], w)
    ),
    "ArbitraryStatePreparation": state(2, lambda a, w: qml.ArbitraryStatePreparation(a(6), w)),
    "QROMStatePreparation": state(
        4, lambda a, w: qml.QROMStatePreparation(np.array([0.6, 0.8]), w[:1], w[1:3], w[3:])
    ),
    "MPSPrep": state(
        3, lambda a, w: qml.MPSPrep([np.diag([0.6, 0.8]), np.eye(2)], w[:2], work_wires=w[2:])
    ),
    "Superposition": state(
        3, lambda a, w: qml.Superposition(np.array([0.6, 0.8]), [[0, 1], [1, 1]], w[:2], w[2])
    ),
    "AllSinglesDoubles": state(
        4, lambda a, w: qml.AllSinglesDoubles(a(2), w, HF, singles=[w[::2]], doubles=[w])
    ),
    "UCCSD": state(4, lambda a, w: qml.UCCSD(a(1), w, s_wires=[w[:3]], init_state=HF)),
    "kUpCCGSD": state(4, lambda a, w: qml.kUpCCGSD(a.mostly_fixed(1, 6), w, init_state=HF)),
    "GateFabric": state(4, lambda a, w: qml.GateFabric(a(1, 1, 2), w, HF)),
    "ParticleConservingU1": state(2, lambda a, w: qml.ParticleConservingU1(a(1, 1, 2), w, HF[1:3])),
    "ParticleConservingU2": state(2, lambda a, w: qml.ParticleConservingU2(a(1, 3), w, HF[1:3])),
}

CHANNELS = {
    name: channel(1, lambda a, w, name=name: getattr(qml, name)(a.chance(), w))
    for name in ("AmplitudeDamping", "BitFlip", "DepolarizingChannel", "PhaseDamping", "PhaseFlip")
} | {
    "GeneralizedAmplitudeDamping": channel(
        1, lambda a, w: qml.GeneralizedAmplitudeDamping(a.chance(), 0.3, w)
    ),
    "ResetError": channel(1, lambda a, w: qml.ResetError(a.chance(), 0.2, w)),
    "PauliError": channel(2, lambda a, w: qml.PauliError("XY", a.chance(), w)),
    "ThermalRelaxationError": channel(
        1, lambda a, w: qml.ThermalRelaxationError(0.2, 1, 1.2, 1, w)
    ),
    "QubitChannel": channel(
        1, lambda a, w: qml.QubitChannel([0.6 * a.unitary(2), 0.8 * np.eye(2)], w)
    ),
    "QubitDensityMatrix": channel(2, lambda a, w: qml.QubitDensityMatrix(a.density(4), w)),
}

TEMPLATES = {
    "AngleEmbedding": R(2, lambda a, w: qml.AngleEmbedding(a(2), w, a.pick("X", "Y", "Z"))),
    "IQPEmbedding": layers("IQPEmbedding", 2, 2),
    "QAOAEmbedding": R(2, lambda a, w: qml.QAOAEmbedding(a(2), a(1, 3), w)),
    "BasicEntanglerLayers": layers("BasicEntanglerLayers", 3, 1, 3),
    "StronglyEntanglingLayers": layers("StronglyEntanglingLayers", 2, 1, 2, 3),
    "RandomLayers": layers("RandomLayers", 3, 1, 3),
    "SimplifiedTwoDesign": R(2, lambda a, w: qml.SimplifiedTwoDesign(a(2), a(1, 1, 2), w)),
    "ArbitraryUnitary": layers("ArbitraryUnitary", 1, 3),
    "MPS": network("MPS", 3),
    "TTN": network("TTN", 3),
    "MERA": network("MERA", 5),
    "TwoLocalSwapNetwork": R(
        3,
        lambda a, w: qml.TwoLocalSwapNetwork(
            w, lambda index, wires, param: qml.CRY(param, index), a(3)
        ),
    ),
    "QFT": R(3, lambda a, w: qml.QFT(w)),
    "AQFT": R(3, lambda a, w: qml.AQFT(1, w)),
    "Permute": R(3, lambda a, w: qml.Permute([w[2], w[0], w[1]], w)),
    "FlipSign": R(2, lambda a, w: qml.FlipSign(a.bits(2), w)),
    "GroverOperator": R(3, lambda a, w: qml.GroverOperator(w)),
    "Reflection": R(2, lambda a, w: qml.Reflection(qml.CRY(a.single(), w), a.single())),
    "AmplitudeAmplification": R(
        2, lambda a, w: qml.AmplitudeAmplification(qml.IsingXX(a.single(), w), qml.CZ(w))
    ),
    "ControlledSequence": R(
        3, lambda a, w: qml.ControlledSequence(qml.RX(a.single(), w[0]), w[1:])
    ),
    "QuantumPhaseEstimation": R(
        3, lambda a, w: qml.QuantumPhaseEstimation(qml.RX(a.single(), w[0]), estimation_wires=w[1:])
    ),
    "QuantumMonteCarlo": R(
        3, lambda a, w: qml.QuantumMonteCarlo(np.array([0.3, 0.7]), lambda i: i / 2, w[:2], w[2:])
    ),
    "Select": R(2, lambda a, w: qml.Select([qml.RX(a.single(), w[0]), qml.Y(w[0])], w[1:])),
    "Select/partial": R(
        4,
        lambda a, w: qml.Select(
            [qml.X(w[0]), qml.RY(a.single(), w[0]), qml.H(w[0])], w[1:3], w[3:]
        ),
        1,
    ),
    "SelectPauliRot": R(
        2, lambda a, w: qml.SelectPauliRot(a(2), w[:1], w[1], a.pick("X", "Y", "Z"))
    ),
    "PrepSelPrep": R(2, lambda a, w: qml.PrepSelPrep(0.3 * qml.X(w[0]) - qml.Z(w[0]), w[1:])),
    "Qubitization": R(3, lambda a, w: qml.Qubitization(fixed_hamiltonian(w[:2]), w[2:])),
    "QSVT": R(
        2,
        lambda a, w: qml.QSVT(
            qml.BlockEncode(0.4 * a.unitary(2).real, w),
            [qml.PCPhase(a.single(), 2, w) for _ in "ab"],
        ),
    ),
    "GQSP": R(2, lambda a, w: qml.GQSP(qml.RX(0.4, w[0]), a(3, 2), w[1])),
    "FABLE": R(3, lambda a, w: qml.FABLE(0.5 * qml.math.cos(a(2, 2)), w)),
    "HilbertSchmidt": R(2, lambda a, w: qml.HilbertSchmidt(qml.RX(a.single(), w[0]), qml.H(w[1]))),
    "LocalHilbertSchmidt": R(
        4, lambda a, w: qml.LocalHilbertSchmidt(qml.CRX(a.single(), w[:2]), qml.CZ(w[2:]))
    ),
    "IQP": R(
        2,
        lambda a, w: qml.map_wires(
            qml.IQP(a(2), 2, [[[0]], [[0, 1]]]), dict(enumerate(w)), queue=True, replace=True
        ),
    ),
    "ApproxTimeEvolution": R(
        2, lambda a, w: qml.ApproxTimeEvolution(hamiltonian(a, w), a.single(), 1)
    ),
    "TrotterProduct": R(2, lambda a, w: qml.TrotterProduct(hamiltonian(a, w), a.single(), order=2)),
    "TrotterizedQfunc": R(2, lambda a, w: qml.trotterize(two_rotations)(a.single(), 0.5, wires=w)),
    "QDrift": R(2, lambda a, w: qml.QDrift(fixed_hamiltonian(w), a.single(), n=2, seed=1)),
    "CommutingEvolution": R(
        2,
        lambda a, w: qml.CommutingEvolution(
            qml.X(w[0]) @ qml.Y(w[1]) - qml.Y(w[0]) @ qml.X(w[1]), a.single(), (2, 4)
        ),
    ),
    "FermionicSingleExcitation": R(3, lambda a, w: qml.FermionicSingleExcitation(a.single(), w)),
    "FermionicDoubleExcitation": R(
        4, lambda a, w: qml.FermionicDoubleExcitation(a.single(), w[:2], w[2:])
    ),
    "BasisRotation": R(2, lambda a, w: qml.BasisRotation(w, a.unitary(2))),
    "Adder": R(2, lambda a, w: qml.Adder(3, w)),
    "PhaseAdder": R(2, lambda a, w: qml.PhaseAdder(3, w)),
    "OutAdder": R(4, lambda a, w: qml.OutAdder(w[:1], w[1:2], w[2:])),
    "SemiAdder": R(4, lambda a, w: qml.SemiAdder(w[:1], w[1:3], w[3:]), 1),
    "Multiplier": R(4, lambda a, w: qml.Multiplier(3, w[:2], work_wires=w[2:]), 2),
    "OutMultiplier": R(4, lambda a, w: qml.OutMultiplier(w[:1], w[1:2], w[2:])),
    "ModExp": R(3, lambda a, w: qml.ModExp(w[:1], w[1:2], 1, work_wires=w[2:]), 1),
    "OutPoly": R(3, lambda a, w: qml.OutPoly(lambda x: 3 * x + 1, [w[:1]], w[1:])),
    "TemporaryAND": R(3, lambda a, w: qml.TemporaryAND(w, a.bits(2)), 1),
    "QROM": R(3, lambda a, w: qml.QROM([[0], [1]], w[:1], w[1:2], w[2:]), 1),
    "SelectOnlyQRAM": R(2, lambda a, w: qml.SelectOnlyQRAM([[1], [0]], w[:1], w[1:])),
    "BBQRAM": R(6, lambda a, w: qml.BBQRAM([[1], [0]], w[:1], w[1:2], w[2:]), 4),
    "HybridQRAM": R(7, lambda a, w: qml.HybridQRAM([[1], [0]], w[:1], w[1:2], w[2:], 0), 5),
    "SubroutineOp": R(2, lambda a, w: subroutine(a.single(), w)),
}

RECIPES = GATES | STATES | CHANNELS | TEMPLATES
CLIFFORD = [
    "X",
    "Y",
    "Z",
    "Hadamard",
    "S",
    "CNOT",
    "CY",
    "CZ",
    "SWAP",
    "ISWAP",
    "BasisState",
    "Identity",
    "Barrier",
    "Permute",
]

NOT_DRAWN = {
    "are wrappers or markers, and drawn as such": "Adjoint Conditional Controlled ControlledOp Pow "
    "WireCut",
    "are abstract": "CompositeOp Operation ScalarSymbolicOp SymbolicOp",
    "are drawn as observables": "Projector SparseHamiltonian",
    "no simulator runs by default": "PauliMeasure SumOfSlatersPrep",
    "needs Qualtran": "FromBloq",
    "are not for qubits": "CVNeuralNetLayers DisplacementEmbedding SqueezingEmbedding "
    "QutritBasisStatePreparation",
}

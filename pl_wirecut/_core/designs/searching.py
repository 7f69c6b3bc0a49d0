"""``designs.search``: generate bases until they make a design (Pednault 2023).

A circuit's *channel* measures in the circuit's basis, and prepares the state that it saw.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import pennylane as qml
from tqdm import tqdm

from pl_wirecut._core.designs import paulis, solvers
from pl_wirecut._core.designs.design import Design, checked_width
from pl_wirecut._core.designs.gates import Circuit, DesignGate
from pl_wirecut._core.designs.generators import place_gates
from pl_wirecut._core.designs.solvers import Solver
from pl_wirecut._core.designs.superoperator_columns import (
    CliffordSuperoperators,
    DenseSuperoperators,
    Superoperators,
    distinct_superoperators,
)
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.progress import progress_bar

MAX_CLIFFORD_WIRES = 5
MAX_NON_CLIFFORD_WIRES = 3
MAX_NON_CLIFFORD_CANDIDATES = 5000

_SUGGESTION = "Add gates: H, S and CNOT always succeed."
_SOLVERS: dict[str, Solver] = {
    "lstsq": solvers.lstsq,
    "nnls": solvers.nnls,
    "linprog": solvers.linprog,
}


def search(
    k: int,
    *,
    coupling: Any = None,
    one_qubit_gates: Any = (qml.Hadamard, qml.S),
    two_qubit_gates: Any = (qml.CNOT,),
    solver: str = "nnls",
    include_identity: bool = False,
) -> Design:
    """Find a design made of the given gates, by Algorithm 3 of E. Pednault's paper.

    Circuits are generated shortest first, until some weights on them satisfy the identity of
    :class:`Design`. Clifford gates are searched on up to 5 wires; others on up to 3, among at most
    5000 distinct bases.

    Args:
        k: The number of wires.
        coupling: The pairs of wires 0 to k-1 that two-qubit gates may join, or a Qiskit
            ``CouplingMap``. By default, all pairs.
        one_qubit_gates: Gates for every wire: classes such as ``qml.T``, functions of ``wires``,
            or operations such as ``qml.RX(0.5, 0)``.
        two_qubit_gates: A class or a function of ``wires`` is used each way along every edge.
            An operation such as ``qml.CNOT([1, 0])`` is used on its own wires only.
        solver: ``"nnls"`` gives positive weights. ``"lstsq"`` stops sooner, but may give negative
            weights and so a larger gamma. ``"linprog"`` minimises gamma over the candidates that
            ``"nnls"`` needs.
        include_identity: Whether the design must hold the empty circuit.

    Raises:
        CutError: If the gates cannot give a design, or gave none within the limits.

    >>> search(2, one_qubit_gates=[qml.SX, qml.S], two_qubit_gates=[qml.CZ]).gamma
    7.0
    """
    if not isinstance(solver, str) or solver not in _SOLVERS:
        raise CutError(f'There is no solver {solver!r}. Choose "nnls", "lstsq" or "linprog".')
    k = checked_width(k, MAX_CLIFFORD_WIRES, "designs.search", "Use designs.mub.")
    generators = place_gates(k, coupling, one_qubit_gates, two_qubit_gates)
    superoperators, limit = _superoperators_for(generators, k)
    with progress_bar("Searching for a design", unit=" trials") as bar:
        pool = _Candidates(
            islice(distinct_superoperators(superoperators, generators), limit),
            superoperators.target,
            bar,
        )
        criterion = _stopping_criterion(solver, k)
        for share in _identity_shares(superoperators, k) if include_identity else [None]:
            pool.identity_share = share
            if (coefficients := pool.first_solution(criterion)) is not None:
                break
        else:
            raise _failure(len(pool.circuits), limit)
        if criterion is not _SOLVERS[solver]:
            coefficients = pool.solve(len(coefficients), _SOLVERS[solver])
    if coefficients is None:
        raise CutError(f"The solver {solver!r} found no accurate weights. Try another solver.")
    return Design(coefficients / (2**k + 1), pool.circuits[: len(coefficients)], k)


class _Candidates:
    """The circuits that a search has generated so far, the empty one first, and their channels.

    ``identity_share``, if set, gives the empty circuit's coefficient from the number of candidates.
    """

    def __init__(
        self, candidates: Iterator[tuple[Circuit, np.ndarray]], target: np.ndarray, bar: tqdm
    ) -> None:
        self._candidates, self._target, self._bar = candidates, target, bar
        self._columns: list[np.ndarray] = []
        self.circuits: list[Circuit] = []
        self.identity_share: Callable[[int], float] | None = None

    def first_solution(self, solver: Solver) -> np.ndarray | None:
        """Solve with as few of the first candidates as suffice, to within 2%, or return ``None``.

        The paper tests as it generates. Doubling, then bisecting, needs far fewer solves.
        """
        too_few, count = 1, self._grow(2)
        while count > too_few and (solution := self.solve(count, solver)) is None:
            too_few, count = count, self._grow(2 * count)
        if count == too_few:
            return None
        while count - too_few > max(1, count // 50):
            middle = (too_few + count) // 2
            if (smaller := self.solve(middle, solver)) is None:
                too_few = middle
            else:
                count, solution = middle, smaller
        return solution

    def solve(self, count: int, solver: Solver) -> np.ndarray | None:
        """Solve for the first ``count`` channels' coefficients (2^k + 1 times their weights).

        The result is ``None`` if the solver finds none.
        """
        self._bar.set_postfix(candidates=count, refresh=False)
        self._bar.update()
        columns = np.array(self._columns[:count]).T
        touched = (np.abs(columns) > solvers.MAX_ERROR).any(axis=1)
        if self._target[~touched].any():
            return None
        columns, target = columns[touched].astype(float), self._target[touched]
        if self.identity_share is None:
            return solver(columns, target)
        share = self.identity_share(count)
        others = solver(columns[:, 1:], target - share * columns[:, 0])
        return None if others is None else np.concatenate([[share], others])

    def _grow(self, count: int) -> int:
        for circuit, column in islice(self._candidates, max(0, count - len(self.circuits))):
            self.circuits.append(circuit)
            self._columns.append(column)
        return min(count, len(self.circuits))


def _superoperators_for(generators: list[DesignGate], k: int) -> tuple[Superoperators, int | None]:
    """Choose how to represent the measure-and-prepare channels of circuits of these gates.

    Returns:
        The representation, and the most circuits to try. Clifford gates get sets of Pauli words,
        and ``None`` for no limit. Any others get dense matrices.

    Raises:
        CutError: If non-Clifford gates are on too many wires, or cannot give a design.
    """
    if paulis.is_clifford(generators):
        return CliffordSuperoperators(k), None
    way_out = "Use Clifford gates only, or designs.mub."
    checked_width(k, MAX_NON_CLIFFORD_WIRES, "A search with non-Clifford gates", way_out)
    superoperators = DenseSuperoperators(k)
    if not superoperators.spans_all_observables(generators):
        raise CutError(
            "These gates cannot give a design: some observable is invisible in every basis that "
            f"they reach. {_SUGGESTION}"
        )
    return superoperators, MAX_NON_CLIFFORD_CANDIDATES


def _stopping_criterion(solver: str, k: int) -> Solver:
    """Return the solver that tests whether there are enough candidates for the chosen one."""
    if solver == "lstsq":
        return solvers.lstsq
    # On five wires, one exact solve takes longer than all the rough ones together.
    return solvers.nnls if k < 5 else solvers.rough_nnls


def _identity_shares(superoperators: Superoperators, k: int) -> Iterator[Callable[[int], float]]:
    """Yield the empty circuit's coefficients to try, as functions of the number of candidates."""
    # The paper's choice, 1, needs every other basis to be unbiased to the computational one.
    if isinstance(superoperators, CliffordSuperoperators):
        yield lambda count: 1.0
    # If the channels of a finite group hold any design, they are one with equal weights.
    yield lambda count: (2**k + 1) / count


def _failure(count: int, limit: int | None) -> CutError:
    if count == limit:
        return CutError(
            f"No design lies among the first {limit} channels, the limit for non-Clifford gates. "
            "Check that a two-qubit gate entangles, use fewer gates or larger angles, or use "
            "Clifford gates only."
        )
    return CutError(
        f"These gates cannot give a design: the channels that they reach ({count} in all) do not "
        f"make up the identity. {_SUGGESTION}"
    )

"""Ways to write k plain wires as a signed mixture of measuring and preparing.

Each one picks a basis j, measures an outcome y, and prepares a state z of the same basis: y
itself with probability ``keeps[j]``, and otherwise any other, uniformly. A trial is then worth
gamma times a sign.
"""

from functools import cached_property, lru_cache
from itertools import product

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_wirecut._core.designs import Design
from pl_wirecut._core.errors import CutError


class WireDecomposition:
    """Pednault (2023): gamma = 2d − 1 on any design with positive weights."""

    signed_by_coin = False
    """Whether a trial's sign needs the coin of Algorithm 2, which says if z was drawn afresh."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.dimension = 2**design.num_wires

    @cached_property
    def circuits(self) -> tuple[tuple[Operator, ...], ...]:
        """For each basis, the gates that turn the computational basis into it."""
        return self.design.circuits

    @cached_property
    def weights(self) -> np.ndarray:
        """The signed weight of each basis. Their sizes add up to gamma."""
        return (2 * self.dimension - 1) * self.design.weights

    @cached_property
    def keeps(self) -> np.ndarray:
        """For each basis, the probability that z is y."""
        return np.full(len(self), self.dimension / (2 * self.dimension - 1))

    def _signs(self, basis: int, y: np.ndarray, z: np.ndarray, coin: np.ndarray) -> np.ndarray:
        return np.where(y == z, 1, -1)

    def __len__(self) -> int:
        return len(self.circuits)

    @cached_property
    def gamma(self) -> float:
        """The bound on one trial."""
        return round(float(abs(self.weights).sum()), 10)

    @cached_property
    def probabilities(self) -> np.ndarray:
        """How often each basis is used."""
        return abs(self.weights) / abs(self.weights).sum()

    def trial_weight(
        self, basis: int, y: np.ndarray, z: np.ndarray, coin: np.ndarray
    ) -> np.ndarray:
        """The factor, ±gamma, by which each trial is multiplied."""
        return self.gamma * np.sign(self.weights[basis]) * self._signs(basis, y, z, coin)

    def transition_matrix(self, basis: int) -> np.ndarray:
        """Entry [y, z] is the probability of preparing z after measuring y."""
        keep = self.keeps[basis]
        return np.where(np.eye(self.dimension), keep, (1 - keep) / (self.dimension - 1))

    @cached_property
    def kernel(self) -> np.ndarray:
        """Entry [j, y, z] weighs state z by outcome y. Here it is p_j ((d + 1) I − ones)."""
        y, z = np.indices((self.dimension, self.dimension))
        return np.stack(
            [
                w * self.transition_matrix(j) * self._signs(j, y, z, y)
                for j, w in enumerate(self.weights)
            ]
        )


class Lowe(WireDecomposition):
    """Lowe et al. (2023): copy the outcome, or else depolarise. Gamma = 2d + 1."""

    signed_by_coin = True

    @cached_property
    def weights(self) -> np.ndarray:
        return (2 * self.dimension + 1) * self.design.weights

    @cached_property
    def keeps(self) -> np.ndarray:
        return np.full(len(self), (self.dimension + 2) / (2 * self.dimension + 1))

    def _signs(self, basis: int, y: np.ndarray, z: np.ndarray, coin: np.ndarray) -> np.ndarray:
        return 1 - 2 * coin

    @cached_property
    def kernel(self) -> np.ndarray:
        # Averaged over the coin, this is the same map as Pednault's.
        return WireDecomposition(self.design).kernel


class Harada(WireDecomposition):
    """Harada et al. (2023): copy the outcome in d bases, avoid it in one. Gamma = 2d − 1."""

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        if len(design) != self.dimension + 1 or not np.allclose(design.weights, 1 / len(design)):
            raise CutError(
                f"decomposition='harada' needs {self.dimension + 1} mutually unbiased bases, but "
                f"the design has {len(design)} circuits. Use design='auto' or wc.designs.mub."
            )

    @cached_property
    def weights(self) -> np.ndarray:
        return np.array([self.dimension - 1.0] + [1.0] * self.dimension)

    @cached_property
    def keeps(self) -> np.ndarray:
        return np.array([0.0] + [1.0] * self.dimension)


class Peng(WireDecomposition):
    """Peng et al. (2020): one basis for each Pauli word, and no communication. Gamma = 4^k."""

    @cached_property
    def _words(self) -> list[tuple[str, ...]]:
        return list(product("IXYZ", repeat=self.design.num_wires))

    @cached_property
    def circuits(self) -> tuple[tuple[Operator, ...], ...]:
        gates = {"X": [qml.H], "Y": [qml.H, qml.S]}
        with qml.QueuingManager.stop_recording():
            return tuple(
                tuple(gate(wire) for wire, s in enumerate(word) for gate in gates.get(s, []))
                for word in self._words
            )

    @cached_property
    def weights(self) -> np.ndarray:
        return np.ones(len(self))

    @cached_property
    def keeps(self) -> np.ndarray:
        return np.full(len(self), 1 / self.dimension)

    def __len__(self) -> int:
        return self.dimension**2

    def _signs(self, basis: int, y: np.ndarray, z: np.ndarray, coin: np.ndarray) -> np.ndarray:
        support = sum((s != "I") << i for i, s in enumerate(reversed(self._words[basis])))
        return np.where(np.bitwise_count((y ^ z) & support) % 2, -1, 1)


DECOMPOSITIONS = {"pednault": WireDecomposition, "harada": Harada, "lowe": Lowe, "peng": Peng}


@lru_cache(maxsize=32)
def decomposition(name: str, design: Design) -> WireDecomposition:
    """The named decomposition on a design, built once."""
    return DECOMPOSITIONS[name](design)

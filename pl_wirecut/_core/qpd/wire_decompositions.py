"""QPDs of the identity channel on k wires, as signed mixtures of measuring and preparing.

Each picks a basis j, measures an outcome y, and prepares a state z of the same basis: y itself with
probability ``keeps[j]``, and otherwise any other, uniformly. The result of such a Monte Carlo
*trial* is multiplied by ±gamma. Throughout, d = 2^k.

The default is that of Pednault (2023), arXiv:2303.08287. The others are as that paper reports them.
"""

from functools import cached_property, lru_cache
from itertools import product

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_wirecut._core.designs import Design
from pl_wirecut._core.errors import CutError


class WireDecomposition:
    """The QPD of Pednault (2023), with gamma = 2d − 1 on any design with positive weights.

    Subclasses give the other decompositions. ``len()`` is the number of bases.
    """

    signed_by_coin = False
    """Whether a trial's sign depends on the *coin*, a random bit that says if z is drawn afresh."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.dimension = 2**design.num_wires

    @cached_property
    def circuits(self) -> tuple[tuple[Operator, ...], ...]:
        """For each basis j, the gates of U_j, which maps the computational basis to it."""
        return self.design.circuits

    @cached_property
    def weights(self) -> np.ndarray:
        """The signed weight of each basis, shape ``(bases,)``. Their 1-norm is gamma."""
        return (2 * self.dimension - 1) * self.design.weights

    @cached_property
    def keeps(self) -> np.ndarray:
        """The probability that z equals y, shape ``(bases,)``."""
        return np.full(len(self), self.dimension / (2 * self.dimension - 1))

    def _signs(self, basis: int, y: np.ndarray, z: np.ndarray, coin: np.ndarray) -> np.ndarray:
        return np.where(y == z, 1, -1)

    def __len__(self) -> int:
        return len(self.circuits)

    @cached_property
    def gamma(self) -> float:
        """The 1-norm of the weights, which is the magnitude of every trial's weight."""
        return round(float(abs(self.weights).sum()), 10)

    @cached_property
    def probabilities(self) -> np.ndarray:
        """The probability of sampling each basis, shape ``(bases,)``."""
        return abs(self.weights) / abs(self.weights).sum()

    def trial_weight(
        self, basis: int, y: np.ndarray, z: np.ndarray, coin: np.ndarray
    ) -> np.ndarray:
        """Return the factor, ±gamma, that multiplies the result of each trial.

        Args:
            basis: The basis j that the trials used.
            y: The measured outcomes as integers, shape ``(trials,)``.
            z: The prepared states as integers, shape ``(trials,)``.
            coin: 1 where z was drawn afresh, shape ``(trials,)``. Used only if ``signed_by_coin``.

        Returns:
            The factors, shape ``(trials,)``.
        """
        return self.gamma * np.sign(self.weights[basis]) * self._signs(basis, y, z, coin)

    def transition_matrix(self, basis: int) -> np.ndarray:
        """Return the probability [y, z] of preparing z after measuring y, shape ``(d, d)``."""
        keep = self.keeps[basis]
        return np.where(np.eye(self.dimension), keep, (1 - keep) / (self.dimension - 1))

    @cached_property
    def kernel(self) -> np.ndarray:
        """The coefficient [j, y, z] of state z given outcome y, shape ``(bases, d, d)``.

        For Pednault's QPD it is p_j ((d + 1) δ_yz − 1), where p_j is the design's weight.
        """
        y, z = np.indices((self.dimension, self.dimension))
        return np.stack(
            [
                w * self.transition_matrix(j) * self._signs(j, y, z, y)
                for j, w in enumerate(self.weights)
            ]
        )


class Lowe(WireDecomposition):
    """The QPD of Lowe et al. (2023): copy the outcome, or else depolarise. Gamma = 2d + 1."""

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
    """The QPD of Harada et al. (2023), on d + 1 mutually unbiased bases. Gamma = 2d − 1.

    In d of the bases z is always y, and in the other one it never is.
    """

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
    """The QPD of Peng et al. (2020): a basis for each Pauli word. Gamma = 4^k.

    The state z does not depend on the outcome y, so the fragments need not communicate.
    """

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
    """Return the decomposition called ``name`` on a design. The result is cached."""
    return DECOMPOSITIONS[name](design)

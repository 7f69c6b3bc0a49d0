"""An *inner* cut: a cut gate that separates nothing, so that one fragment holds all its sides.

It takes the gate off the chip, and with it the SWAP gates that would bring its wires together. The
sides run in the same circuit, so their settings are not independent axes of a table. The fragment
has one axis for the cut, with an entry for each QPD term, and the kernel sums that axis:

    value = Σ_t K[t] table[t].
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pennylane as qml

from pl_wirecut._core.qpd.base import CutContext, Kernel, Setting, Side
from pl_wirecut._core.qpd.gate.link import GateLink, GateQPD


@dataclass(frozen=True)
class InnerGateLink(GateLink):
    """A cut gate whose sides all lie in one fragment."""

    def variance_factor(self, fragment: int, gamma: float) -> float:
        return gamma**2

    def cut(self, context: CutContext) -> "InnerGateQPD":
        return InnerGateQPD(self, context)


class InnerGateQPD(GateQPD):
    """The QPD of an inner cut. Its one ``Side`` has a setting for each QPD term."""

    @property
    def kernel(self) -> Kernel:
        return Kernel(
            self.link.index, qml.math.reshape(self.weights[self.terms], (1, -1, 1)), (), ()
        )

    def entry_blocks(self, fragment: int) -> np.ndarray:
        return np.arange(len(self))

    def _terms(self, kept: np.ndarray) -> tuple[np.ndarray, ...]:
        return np.nonzero(kept)

    def _can_measure(self, context: CutContext) -> bool:
        return super()._can_measure(context) or context.traits.measures_mid_circuit

    def _has_spare(self, context: CutContext, fragment: int) -> bool:
        # A spare qubit would have to reach both sides, which takes the SWAPs that the cut saves.
        return not self._can_measure(context) and super()._has_spare(context, fragment)

    def _by_fragment(self, sides: Sequence[Side]) -> dict[int, Side]:
        pairs = list(zip(sides, self.terms, strict=True))
        (fragment,) = self.link.fragments
        joint = Side(
            self.link.index,
            self.link.axis(fragment),
            self.link.position,
            tuple(qubit for side in sides for qubit in side.qubits),
            setting=cache(lambda t: _together([side.setting(own[t]) for side, own in pairs])),
            shares=self.probabilities,
            variance_factor=sides[0].variance_factor,
            neutral=np.prod([side.neutral[own] for side, own in pairs], axis=0),
            disturbs=np.any([np.asarray(side.disturbs)[own] for side, own in pairs], axis=0),
            measures=any(side.measures for side in sides),
            spare=next((side.spare for side in sides if side.spare is not None), None),
        )
        return {fragment: joint}


def _together(settings: Sequence[Setting]) -> Setting:
    """Join the settings of several sides. The sign of a spare qubit that they share counts once."""
    return Setting(
        [gate for setting in settings for gate in setting.gates],
        tuple(dict.fromkeys(factor for setting in settings for factor in setting.sign)),
        {label: bit for setting in settings for label, bit in setting.record.items()},
        [setting.gates for setting in settings],
    )

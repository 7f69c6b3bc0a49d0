"""Quasi-probability decompositions of cut gates.

Each side of the cut runs one of a few local operations, and the gate's parameters enter through the
QPD's coefficients. The modules, in the order of the construction:

- ``pauli_products`` writes the gate as a sum of products of Pauli operators.
- ``frames`` factors out local gates, to make gamma least.
- ``coefficients`` holds the resulting coefficients, and finds gamma.
- ``settings`` lists the local operations of one side, and builds their gates.
- ``link`` combines these into a ``Link`` and a ``QPD``.
- ``inner`` adapts those to a gate whose sides all lie in one fragment.
"""

from pl_wirecut._core.qpd.gate.coefficients import gamma_of
from pl_wirecut._core.qpd.gate.inner import InnerGateLink
from pl_wirecut._core.qpd.gate.link import GateLink, GateQPD
from pl_wirecut._core.qpd.gate.pauli_products import can_cut

__all__ = ["GateLink", "GateQPD", "InnerGateLink", "can_cut", "gamma_of"]

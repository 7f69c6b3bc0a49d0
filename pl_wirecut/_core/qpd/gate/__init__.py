"""Cut gates. Each side runs one of a few local settings, and the gate itself is in the kernel."""

from pl_wirecut._core.qpd.gate.coefficients import gamma_of
from pl_wirecut._core.qpd.gate.link import GateLink, GateQPD
from pl_wirecut._core.qpd.gate.pauli_products import can_cut

__all__ = ["GateLink", "GateQPD", "can_cut", "gamma_of"]

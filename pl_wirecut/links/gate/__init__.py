"""Cut gates. Each side runs one of a few local settings, and the gate itself is in the kernel."""

from pl_wirecut.links.gate.cut import CutGate
from pl_wirecut.links.gate.expansion import gamma_of
from pl_wirecut.links.gate.link import GateLink
from pl_wirecut.links.gate.paulis import can_cut

__all__ = ["CutGate", "GateLink", "can_cut", "gamma_of"]

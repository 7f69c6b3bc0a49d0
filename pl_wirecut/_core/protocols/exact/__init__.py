"""The exact protocol: simulate each fragment's state once, with no sampling.

A *branch* of a cut is a basis state of its wires, or one local operator of its gate. A fragment is
simulated for all the branches of its incoming wires and cut gates. Those of its outgoing wires are
read off the final state. For a subobservable O, its table is then

    table[row of O, (a, b)] = <ψ_b| O |ψ_a>,

where a and b each choose a branch of every cut. There are three ways to get those matrix elements:

- ``broadcast``: ``default.qubit`` takes the branches as a batch, under backpropagation.
- ``shared``: an executor applies once the gates that branches share, and has an adjoint method.
- ``mixed``: ``default.mixed`` holds the branches on extra wires, under backpropagation.
"""

from pl_wirecut._core.protocols.exact.protocol import Exact

__all__ = ["Exact"]

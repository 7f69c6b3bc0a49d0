"""Simulate all the branches of a fragment's state vector exactly, in bounded memory.

- ``segments`` orders the gates so that the branches share as many as they can.
- A ``Propagator`` applies gates to a stack of states, and takes a gradient back through them:
  ``in_numpy``, or ``on_lightning``.
- ``matrix_elements`` reads the wanted operators between the states.
- ``executor`` walks through the branches with those, in chunks.
"""

from pl_wirecut._core.execution.branches.executor import BranchExecutor
from pl_wirecut._core.execution.branches.method import AdjointMethod

__all__ = ["AdjointMethod", "BranchExecutor"]

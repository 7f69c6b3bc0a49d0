"""Unitary designs: the sets of bases in which cut wires are measured and prepared again."""

from pl_wirecut._core.designs.catalogue import clifford, mub, pednault
from pl_wirecut._core.designs.design import Design
from pl_wirecut._core.designs.searching import search

__all__ = ["Design", "clifford", "mub", "pednault", "search"]

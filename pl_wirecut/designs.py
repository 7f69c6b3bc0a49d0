"""Unitary designs: the sets of bases in which cut wires are measured and prepared again."""

from pl_wirecut._core.designs import Design, clifford, mub, pednault, search
from pl_wirecut._core.publishing import publish

__all__ = ["Design", "clifford", "mub", "pednault", "search"]

publish(__name__, clifford, mub, pednault, search)

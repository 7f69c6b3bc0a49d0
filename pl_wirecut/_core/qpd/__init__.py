"""Quasi-probability decompositions (QPDs) of cut wires and cut gates.

Each QPD gives the local operations that a fragment runs at the cut, and the coefficients that join
the fragments' results. ``base`` defines the interface, ``wire`` and ``gate`` implement it.
"""

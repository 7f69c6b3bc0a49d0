"""Subexperiments: the circuits that a protocol asks for, before any executor has seen them.

A subexperiment is a tape. With shots, or with mid-circuit outcomes to read, its one measurement is
a ``SampleReduction``: the bits to read, and the function that reduces them to a short vector.
"""

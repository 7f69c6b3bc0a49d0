"""Workarounds for other libraries, one file for each.

Each file names the version that needs it, and has a test in ``tests/compat`` that fails once it
is no longer needed. None of them acts on a circuit that is not cut.
"""

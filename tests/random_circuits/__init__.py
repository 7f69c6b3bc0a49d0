"""Seeded random circuits, drawn from all that PennyLane lists, against the uncut circuit.

``python -m tests.random_circuits START STOP`` checks a range of seeds, and
``python -m tests.random_circuits SEED`` shows one case in full.
"""

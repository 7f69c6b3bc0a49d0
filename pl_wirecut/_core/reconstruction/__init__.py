"""Reconstruct expectation values from the results of subexperiments.

A circuit's shots are reduced to means (``statistics``). The means are arranged into a *table* of
expectation values for each fragment (``pooling``), and the tables are contracted through the cuts'
QPD coefficients (``contraction``). The last two steps are array code that JAX, Autograd and Torch
can trace. Other modules build tables from state vectors, draw bitstrings, and estimate variances.
"""

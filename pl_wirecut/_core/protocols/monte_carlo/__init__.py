"""The Monte Carlo estimator of Pednault (2023), arXiv:2303.08287.

The dynamic and adaptive protocols have it as an option. It also serves for a function of more bits
than can be tabulated.
"""

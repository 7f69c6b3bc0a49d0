"""The Monte Carlo estimator of Pednault (2023), which the dynamic and adaptive protocols offer."""

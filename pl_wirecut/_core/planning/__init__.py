"""From a circuit to its fragments and cuts. Structure only, never parameter values."""

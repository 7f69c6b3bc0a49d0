"""Build a fragment's subexperiments, and its table of expectation values from their results."""

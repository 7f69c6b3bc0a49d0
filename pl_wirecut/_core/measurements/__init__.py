"""Write a QNode's measurements as functions of the expectation values of product observables."""

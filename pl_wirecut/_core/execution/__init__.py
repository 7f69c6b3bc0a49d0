"""Running subexperiments on an executor, as a function that a framework can differentiate."""

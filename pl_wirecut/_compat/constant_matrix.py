"""PennyLane 0.45.1: gradient transforms take every traced JAX array for a trainable one.

They would decompose a constant matrix that ``jax.jit`` traces, which fails past two wires.
"""

import pennylane as qml


class ConstantUnitary(qml.QubitUnitary):
    """A constant ``QubitUnitary``. Its ``grad_method`` stops gradient transforms decomposing it."""

    grad_method = "F"

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        self.name = "QubitUnitary"  # devices know gates by their names

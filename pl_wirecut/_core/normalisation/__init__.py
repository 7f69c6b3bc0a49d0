"""The one pass that turns a user's operations into gates that can be cut, run and differentiated.

It handles the special cases of exponentials, sums, matrices, templates, and wrappers such as
``qml.adjoint``, so that later steps need not.
"""

from pl_wirecut._core.normalisation.normalise import (
    decomposed,
    items_of,
    normalise,
    normalise_for_gradient,
)
from pl_wirecut._core.normalisation.shift_rules import (
    Differentiation,
    hidden_parameters,
    smooth_decomposition,
)
from pl_wirecut._core.normalisation.simplify import simplified

__all__ = [
    "Differentiation",
    "decomposed",
    "hidden_parameters",
    "items_of",
    "normalise",
    "normalise_for_gradient",
    "simplified",
    "smooth_decomposition",
]

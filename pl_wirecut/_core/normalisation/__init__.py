"""The one pass that turns a user's operations into gates that can be cut, run and differentiated.

Whatever is special about exponentials, wrappers, sums, matrices and templates ends here.
"""

from pl_wirecut._core.normalisation.normalise import items_of, normalise, normalise_for_gradient
from pl_wirecut._core.normalisation.shift_rules import Differentiation, hidden_parameters

__all__ = [
    "Differentiation",
    "hidden_parameters",
    "items_of",
    "normalise",
    "normalise_for_gradient",
]

"""The gates that may be cut, and at what price."""

from collections.abc import Sequence
from enum import Enum, auto

from pennylane.operation import Operator

from pl_wirecut.finding.reading import Offer
from pl_wirecut.planning.partition import Step


class Pricing(Enum):
    """How a gate's gamma is taken. A trained angle always counts at its worst."""

    BY_VALUE = auto()
    WORST = auto()


def offers_in(
    operations: Sequence[Operator], steps: Sequence[Step], pricing: Pricing | None
) -> list[Offer]:
    return []


def constants_of(op: Operator) -> tuple[bytes, ...]:
    """The values of a gate's parameters, if they are plain numbers that nothing trains."""
    return ()

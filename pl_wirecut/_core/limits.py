"""The stated limits. Input past one is refused before anything is built."""

from decimal import Decimal

from pl_wirecut._core.errors import CutError

MAX_CIRCUITS = 100_000
"""The default for ``max_circuits``."""

MAX_CUT_WIRES = 8
"""Wires in one joint cut, in every protocol that measures the cut."""

MAX_GATE_SIDES = 5
"""Fragments among which one gate is cut."""

MAX_DRAWN_GAMMA = 1e9
"""Gamma of cut gates whose settings are drawn. Its square is past any count of shots."""

MAX_DENSE_WIRES = 4
"""Wires of a state or a matrix that is decomposed, into exponentially many gates, to be cut."""

MAX_BYTES = 4 * 2**30
"""Memory for the tables of one value."""

MAX_OUTCOME_WIRES = 20
"""Wires of ``probs``, and of ``sample`` and ``counts`` within one fragment."""

MAX_TABULATED_WIRES = 16
"""With shots, ``classical_processing_fn`` is tabulated up to here, and run on trials beyond."""

MAX_MATRIX_WIRES = 6
"""Wires of an observable that is known only as a dense matrix."""

MAX_OBSERVABLES = 100_000
"""Terms of an observable, once its products are multiplied out."""

MAX_BRANCHES = 2**22
"""Branches of mid-circuit outcomes that the dynamic protocol walks when it has no shots."""


def check_memory(num_bytes: int, purpose: str) -> None:
    """Refuse work that needs more than ``MAX_BYTES``."""
    if num_bytes > MAX_BYTES:
        raise CutError(
            f"{purpose} would take {Decimal(num_bytes) / 2**30:.3g} GiB, past the limit of "
            f"{MAX_BYTES // 2**30} GiB. Cut fewer wires or gates at each fragment, or measure "
            "fewer wires."
        )

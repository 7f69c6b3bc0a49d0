"""The package's limits on size. Input past one is refused, unless its docstring says otherwise."""

from decimal import Decimal

from pl_wirecut._core.errors import CutError

MAX_CIRCUITS = 100_000
"""The default for ``max_circuits``."""

MAX_CUT_WIRES = 8
"""The most wires that are cut together, in any protocol but the exact one."""

MAX_GATE_SIDES = 5
"""The most fragments that one cut gate may act on."""

MAX_DRAWN_GAMMA = 1e9
"""The highest gamma of cut gates whose QPD is sampled. Its square exceeds any number of shots."""

MAX_DENSE_WIRES = 4
"""The widest state or matrix that is decomposed, into exponentially many gates, to be cut."""

MAX_BYTES = 4 * 2**30
"""The most memory for each of: tables of expectation values, their contraction, states, samples."""

MAX_OUTCOME_WIRES = 20
"""The most wires of ``probs``, and of ``sample`` and ``counts`` within one fragment."""

MAX_TABULATED_WIRES = 16
"""With shots, ``classical_processing_fn`` is evaluated on every bitstring up to so many wires.
Past that, it is evaluated on Monte Carlo trials."""

MAX_MATRIX_WIRES = 6
"""The widest observable that is known only as a dense matrix."""

MAX_DIAGONAL_TERMS = 4096
"""The most projectors or Z words that a diagonal observable past ``MAX_MATRIX_WIRES`` may need."""

MAX_OBSERVABLES = 100_000
"""The most Pauli words that a product of sums of observables may be multiplied out into."""

MAX_BRANCHES = 2**22
"""The most branches of mid-circuit outcomes that the dynamic protocol simulates without shots."""

AMPLITUDES_IN_A_CHUNK = 2**25
"""Past this many amplitudes, the exact protocol takes a fragment's branches in chunks."""

MAX_CHUNKS = 32
"""The most of those chunks. Every pair of them must meet, so the time grows as their square."""

MAX_DENSITY_WIRES = 11
"""The most wires of a density matrix in the exact protocol, with those that choose the branches."""


def check_memory(num_bytes: int, purpose: str) -> None:
    """Raise a ``CutError`` if ``num_bytes`` exceeds the limit. ``purpose`` names the work."""
    if num_bytes > MAX_BYTES:
        raise CutError(
            f"{purpose} would take {Decimal(num_bytes) / 2**30:.3g} GiB, past the limit of "
            f"{MAX_BYTES // 2**30} GiB. Cut fewer wires or gates at each fragment, or measure "
            "fewer wires."
        )

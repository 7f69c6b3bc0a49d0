"""The dynamic protocol, whose circuits have mid-circuit measurements and conditional gates.

They are the circuits of Pednault (2023), arXiv:2303.08287.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Literal

from pennylane.ops import MidMeasure
from pennylane.tape import QuantumScript

from pl_wirecut._core.errors import CutError
from pl_wirecut._core.limits import MAX_BRANCHES
from pl_wirecut._core.protocols.base import (
    Cost,
    Job,
    Protocol,
    check_circuits,
    check_tables,
    cost_of,
)
from pl_wirecut._core.protocols.dynamic.circuit import DynamicCircuit
from pl_wirecut._core.protocols.dynamic.estimators import MonteCarlo, Pooled
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.tables import table_shapes
from pl_wirecut._core.qpd.base import QPD
from pl_wirecut._core.reconstruction.statistics import MeanStatistic
from pl_wirecut._core.subexperiments.reduction import SampleReduction

STATE_READOUT_ERRORS = (
    "On a noisy chip, protocol='static' is the more accurate: Monte Carlo trials measure each "
    "prepared state, and so suffer from readout errors."
)
FAILED_RESETS = "If the chip's resets often fail, protocol='static' is the more accurate."


@dataclass(frozen=True, eq=False)
class Dynamic(Protocol):
    """Run all the fragments in one circuit, which measures each cut and feeds the outcome forward.

    The method is that of Pednault (2023), arXiv:2303.08287. Below, k wires are cut and d = 2^k.

    Args:
        algorithm: ``1`` for the paper's Algorithm 1, which draws the state to prepare given the
            outcome. ``2`` for its Algorithm 2, which either copies the outcome or draws a state
            uniformly.
        estimator: ``"monte-carlo"`` is the paper's mean of gamma × sign × the observable's value.
            ``"pooled"`` averages the same shots into a table for each fragment, and is far more
            accurate. ``"monte-carlo"`` takes its place without shots, with too few to fill the
            tables, for wire cuts by ``"harada"``, and for a ``classical_processing_fn`` of too many
            bits to tabulate.
        decomposition: ``"pednault"`` (gamma = 2d − 1), or one that the paper compares itself with:
            ``"harada"`` (2d − 1), ``"lowe"`` (2d + 1) or ``"peng"`` (4^k).

    >>> wc.Dynamic(algorithm=1, estimator="monte-carlo")
    Dynamic(algorithm=1, estimator='monte-carlo', decomposition='pednault')
    """

    algorithm: Literal[1, 2] = 2
    estimator: Literal["pooled", "monte-carlo"] = "pooled"
    decomposition: Literal["pednault", "harada", "lowe", "peng"] = "pednault"

    def obstacle(self, task: Task) -> str | None:
        traits, diff_method = task.options.traits, task.options.diff_method
        if ring := task.partition.cycle:
            path = " → ".join(map(str, [*ring, ring[0]]))
            return f"fragments {path} form a cycle, so none of them can go first"
        if traits.mcm_method is None:
            return f"{traits.name} has no mid-circuit measurement with reset and conditionals"
        if diff_method in ("backprop", "adjoint"):
            return f"diff_method={diff_method!r} cannot pass a mid-circuit measurement"
        return None

    def cost(self, task: Task) -> Cost:
        cuts = task.decompositions(self.decomposition)
        gammas = tuple(cut.gamma for cut in cuts)
        estimator, notes = self._estimator(task, cuts), list[str]()
        least = MonteCarlo(task, cuts, self.algorithm).least_shots
        pooled = Pooled(task, cuts, self.algorithm)
        to_pool = pooled.least_shots if self.estimator == "pooled" else None
        falls_back = bool(self.estimator == "pooled" and task.shots)
        falls_back &= isinstance(estimator, MonteCarlo)
        if isinstance(estimator, Pooled):
            check_tables(task, table_shapes(task, cuts))
        elif task.samples:
            raise CutError(
                "Samples of this many wires need the pooled estimator, with enough shots to fill "
                "every fragment's table. Use protocol='static'."
            )
        elif falls_back:
            why = f"pooling needs {to_pool:,} shots" if to_pool else "no budget fills its tables"
            notes.append(f"The Monte Carlo estimator is used, as {why}.")
        check_circuits(task, estimator.num_circuits, gammas, hint=" ".join(notes))
        if task.options.traits.needs_shots and len(task.partition.fragments) > 1:
            reads_states = isinstance(estimator, MonteCarlo) and task.partition.wire_links
            is_corrected = task.options.traits.calibration_share
            notes.append(
                STATE_READOUT_ERRORS if reads_states and not is_corrected else FAILED_RESETS
            )
        if not task.shots:
            _check_branches(task, estimator.num_circuits)
        ample = to_pool or 20 * least
        cost = cost_of(cuts, estimator.num_circuits, min(least, ample), ample, notes)
        return replace(cost, falls_back_to_monte_carlo=falls_back)

    def job(self, task: Task) -> Job:
        if self.decomposition == "harada" and task.options.traits.calibration_share:
            warnings.warn(
                "decomposition='harada' only copies an outcome, so readout mitigation cannot undo "
                "a wrong one. The cut wires stay uncorrected; another decomposition corrects them.",
                stacklevel=2,
            )
        cuts = task.decompositions(self.decomposition)
        estimator = self._estimator(task, cuts)
        gates = [task.gates(fragment) for fragment in task.partition.fragments]
        tapes, reuses = [], bool(task.partition.resets)
        for (reading, terms), shots in zip(estimator.circuits, estimator.shots, strict=True):
            preparations = estimator.preparations(terms)
            circuit = DynamicCircuit(task, gates, cuts, terms, reading.bases, preparations)
            bits = circuit.record | circuit.final_wires
            statistic = MeanStatistic(tuple(bits), estimator.sections(reading, terms))
            measurement = SampleReduction(statistic, list(bits.values()), reuses_qubits=reuses)
            tapes.append(QuantumScript(circuit.operations, [measurement], shots=shots))
        return Job(tapes, estimator.values)

    def _estimator(self, task: Task, cuts: Sequence[QPD]) -> MonteCarlo | Pooled:
        """Return the pooled estimator if it is asked for and has enough shots, or Monte Carlo."""
        if self.estimator == "pooled" and task.shots:
            pooled = Pooled(task, cuts, self.algorithm)
            if pooled.least_shots and task.shots >= pooled.least_shots:
                return pooled
        return MonteCarlo(task, cuts, self.algorithm)


def _check_branches(task: Task, circuits: int) -> None:
    """Raise a ``CutError`` if a run without shots has too many measurement outcomes to follow."""
    fragments, links = task.partition.fragments, task.partition.wire_links
    bits = sum(fragment.width for fragment in fragments)
    bits += sum(isinstance(op, MidMeasure) for op in task.operations)
    bits += sum(len(link.fragments) for link in task.partition.gate_links)
    branches = circuits * 2**bits * prod(link.dimension + 1 for link in links)
    if branches > MAX_BRANCHES:
        raise CutError(
            f"Without shots, the dynamic protocol would follow up to {branches:,} branches of "
            f"outcomes, past the limit of {MAX_BRANCHES:,}. Set shots, or use protocol='static'."
        )

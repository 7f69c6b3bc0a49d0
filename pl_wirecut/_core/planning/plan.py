"""``CutPlan``: the report, for users, of how a circuit will be cut and at what cost."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from html import escape
from itertools import groupby
from math import ceil, inf, log, prod
from numbers import Integral
from typing import Any

from pl_wirecut._core.errors import CutError
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.planning.prediction import Prediction

MOST_ROWS_SHOWN = 12
MOST_KINDS_SHOWN = 6


@dataclass(frozen=True)
class Cut:
    """One cut in a plan.

    Attributes:
        wires: The wires that are cut together, or those of the cut gate.
        gamma: The 1-norm of its quasi-probability decomposition.
        source: The fragment that the wires leave, or one that the gate acts on.
        target: The fragment that they enter, or another that the gate acts on. For a gate that
            separates nothing, it is ``source``.
        gate: The name of the cut gate, such as ``"CZ"`` or ``"3 gates"``, or ``None`` for cut
            wires.
    """

    wires: tuple[Hashable, ...]
    gamma: float
    source: int
    target: int
    gate: str | None = None

    def row(self) -> tuple[str, str]:
        arrow, what = ("↔", f"{self.gate} on wires") if self.gate else ("→", "wires")
        cost = f"{what} {_listed(self.wires)}; gamma {self.gamma:.5g}"
        is_inner = self.source == self.target
        return (
            f"cut in {self.source}" if is_inner else f"cut {self.source} {arrow} {self.target}",
            cost,
        )


@dataclass(frozen=True, repr=False)
class CutPlan:
    """A report of how a circuit will be cut and run, and at what cost. :func:`plan` makes one.

    Attributes:
        protocol: The protocol that will run, or that of the most expensive part. With its default
            options, it compares equal to its name.
        reason: Why that protocol was chosen.
        fragments: The circuits that run on their own, each with its ``wires``, ``width`` and
            ``resets``.
        cuts: The cuts, each with its ``wires``, ``gamma``, ``source``, ``target`` and ``gate``.
        num_circuits: The circuits for one call of the QNode, and with shots for its gradient too if
            that is planned. It is an upper bound if they are drawn at random.
        least_shots: The smallest budget of shots that works.
        norm: The 1-norm of the observable's coefficients, without its constant. With several
            measurements, it is the largest.
        notes: Further choices that the protocol has made.
        num_terms: The terms that are estimated; for a distribution, its outcomes.
        variance: A forecast of shots × variance at the QNode's shots, from the structure alone.
            Divide it by ε² for shots that give a standard error of ε.
        width: The wires that the device needs.
        choice: How ``auto_cutter`` made the circuit fit, and why so.
        executor: What runs the circuits: ``"built-in simulator"``, or the device's name if they go
            to its ``execute``. Where they share the work, it names both.
        executions: The shots that the backend runs for the whole call, or ``None`` without shots.
            One shot of circuits that are packed side by side counts once.
        jobs: The jobs that a Qiskit backend is sent for it, or ``None`` on another device.
        qpu_seconds: Their estimated billed time, or ``None`` if the gates have no durations.
        is_upper_bound: Whether those three are bounds, as the circuits are chosen while they run.
        with_gradient: Whether the plan is of a value with its gradient.
        prediction: Under ``minimize="error"``, the plan's ``two_qubit_gates`` and
            ``two_qubit_depth`` after routing, and its predicted ``bias``, ``stderr`` and ``error``.
        uncut_prediction: The same for the circuit with no cut, if that fits the device.
    """

    protocol: Any
    reason: str
    fragments: tuple[Fragment, ...]
    cuts: tuple[Cut, ...]
    num_circuits: int
    least_shots: int
    norm: float
    notes: tuple[str, ...]
    num_terms: int = 0
    variance: float = 0.0
    choice: str = ""
    width: int = 0
    _parts: tuple["CutPlan", ...] = ()
    executor: str = ""
    executions: int | None = None
    jobs: int | None = None
    qpu_seconds: float | None = None
    is_upper_bound: bool = False
    with_gradient: bool = False
    prediction: Prediction | None = None
    uncut_prediction: Prediction | None = None

    @classmethod
    def of_parts(cls, parts: Sequence["CutPlan"], variance: float) -> "CutPlan":
        """Combine the plans of several parts into one, numbering their fragments consecutively."""
        fragments: list[Fragment] = []
        cuts: list[Cut] = []
        for part in parts:
            first = len(fragments)
            fragments += [replace(f, index=first + f.index) for f in part.fragments]
            cuts += [
                replace(c, source=first + c.source, target=first + c.target) for c in part.cuts
            ]
        costliest = max(parts, key=lambda part: part.variance)
        return replace(
            costliest,
            fragments=tuple(fragments),
            cuts=tuple(cuts),
            num_circuits=sum(part.num_circuits for part in parts),
            least_shots=sum(part.least_shots for part in parts),
            notes=(),
            num_terms=sum(part.num_terms for part in parts),
            variance=variance,
            width=max(part.width for part in parts),
            _parts=tuple(parts),
        )

    def run_by(self, executors: Sequence[Sequence[str]]) -> "CutPlan":
        """Return the plan with ``executor`` set, given the executors' names for each part."""
        parts = tuple(p.run_by([own]) for p, own in zip(self._parts, executors, strict=False))
        names = sorted({name for own in executors for name in own})
        return replace(self, _parts=parts, executor=" and ".join(names))

    @property
    def parts(self) -> tuple["CutPlan", ...]:
        """One plan for each group of terms that is cut on its own. Usually it is this one alone."""
        return self._parts or (self,)

    @property
    def gamma(self) -> float:
        """The product of the cuts' gammas, in the part where that is largest.

        The shots that the Monte Carlo estimator of Pednault (2023) needs grow as its square.
        """
        return max(prod((cut.gamma for cut in part.cuts), start=1.0) for part in self.parts)

    @property
    def resets(self) -> int:
        """The qubits that are reset for reuse, in one shot of every fragment."""
        return sum(fragment.resets for fragment in self.fragments)

    @property
    def width_without_reuse(self) -> int:
        """The wires that the same fragments would need if no qubit were reused."""
        return max([self.width, *(len(fragment.wires) for fragment in self.fragments)])

    @property
    def wires(self) -> tuple[Hashable, ...]:
        """The circuit's wires that the fragments hold."""
        wires = dict.fromkeys(wire for fragment in self.fragments for wire in fragment.wires)
        return tuple(sorted(wires, key=lambda w: w if isinstance(w, Integral) else inf))

    def shots_for(self, epsilon: float, delta: float) -> int:
        """Return enough trials that an error above ``epsilon`` has probability at most ``delta``.

        A trial is one shot of a dynamic circuit, or else one shot of every fragment. The number is
        Hoeffding's upper bound for the Monte Carlo estimator of Pednault (2023),
        2 (gamma × norm / ε)² ln(2 / δ). The default estimators usually need far fewer;
        :func:`estimate` finds out how many.
        """
        if not (0 < epsilon < inf and 0 < delta < 1):
            raise CutError(
                f"shots_for needs epsilon > 0 and 0 < delta < 1, but got {epsilon} and {delta}."
            )
        # In fractions, as a long chain's gamma squared is past the range of a float.
        gamma = max(prod(Fraction(cut.gamma) for cut in part.cuts) for part in self.parts)
        bound = gamma * Fraction(self.norm) / Fraction(float(epsilon))
        return ceil(2 * bound**2 * Fraction(log(2 / delta)))

    def __repr__(self) -> str:
        return "\n".join(f"{name:<13}{value}" for name, value in self._rows())

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align:left;padding:0 1em 0 0">{1}</{0}>'.format
        rows = (
            cell("th", escape(name)) + cell("td", escape(value)) for name, value in self._rows()
        )
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"

    def _rows(self) -> list[tuple[str, str]]:
        protocols = Counter(f"{p.protocol} ({p.reason})" for p in self.parts if p.fragments)
        if len(protocols) > 1:
            names = [f"{name} in {counted(n, 'part')}" for name, n in protocols.most_common()]
        else:
            names = [*protocols] or [f"{self.protocol} ({self.reason})"]
        reuse = f"{self.resets:,}; without qubit reuse the width is {self.width_without_reuse:,}"
        return [
            *_shortened([("protocol", name) for name in names], MOST_KINDS_SHOWN),
            *[("executor", self.executor)] * bool(self.executor),
            *[("chosen", self.choice)] * bool(self.choice),
            *[("this plan", str(self.prediction))] * bool(self.prediction),
            *[("uncut", str(self.uncut_prediction))] * bool(self.uncut_prediction),
            ("width", str(self.width)),
            *[("resets", reuse)] * bool(self.resets),
            ("gamma", f"{self.gamma:,.12g}" if self.gamma % 1 == 0 else f"{self.gamma:,.4g}"),
            ("circuits", f"{self.num_circuits:,}"),
            *self._usage_rows(),
            *(self._part_rows() if self._parts else self._fragment_rows()),
            *(("note", note) for note in self.notes),
        ]

    def _usage_rows(self) -> list[tuple[str, str]]:
        if self.executions is None:
            return [("gradient", "its circuits are not counted")] * self.with_gradient
        if self.jobs is None and not self.with_gradient:
            return []  # They would only repeat the QNode's shots.
        most, seconds = "at most " * self.is_upper_bound, self.qpu_seconds
        purpose = "a value and its gradient" if self.with_gradient else "a value"
        return [
            ("executions", f"{most}{self.executions:,}, for {purpose}"),
            *([] if self.jobs is None else [("jobs", f"{most}{self.jobs:,}")]),
            *([] if seconds is None else [("QPU time", f"{most}{seconds:,.1f} s, estimated")]),
        ]

    def _part_rows(self) -> list[tuple[str, str]]:
        """Return a printed row for each kind of part, the most expensive first."""
        kinds = defaultdict(list)
        for part in self.parts:
            kinds[round(part.gamma, 2), len(part.cuts), len(part.wires)].append(part)
        rows = []
        for (gamma, cuts, width), alike in sorted(kinds.items(), reverse=True):
            terms = counted(sum(part.num_terms for part in alike), "term")
            means = f"{counted(cuts, 'cut')}, gamma {gamma:g}" if cuts else "uncut"
            where = f"{'the first ' * (len(alike) > 1)}on {_spans(alike[0].wires) or 'none'}"
            rows.append(
                (
                    counted(len(alike), "part"),
                    f"{terms}; {counted(width, 'wire')}, {means}; {where}",
                )
            )
        return _shortened(rows, MOST_KINDS_SHOWN)

    def _fragment_rows(self) -> list[tuple[str, str]]:
        fragments = [(f"fragment {f.index}", _described(f)) for f in self.fragments]
        cuts = [cut.row() for cut in self.cuts]
        return [*_shortened(fragments), *(_shortened(cuts) or [("cuts", "none")])]


def _described(fragment: Fragment) -> str:
    if not fragment.resets:
        return f"wires {_listed(fragment.wires)}"
    resets = counted(fragment.resets, "reset")
    return f"wires {_spans(fragment.wires)}; on {fragment.width}, with {resets}"


def _listed(wires: tuple[Hashable, ...]) -> str:
    return ", ".join(map(str, wires))


def _spans(wires: Sequence[Hashable]) -> str:
    """Format wires as a list, with three or more consecutive numbers as a range."""
    keyed = [(w - i if isinstance(w, Integral) else (i,), w) for i, w in enumerate(wires)]
    runs = [tuple(wire for _, wire in run) for _, run in groupby(keyed, key=lambda pair: pair[0])]
    return ", ".join(f"{run[0]}–{run[-1]}" if len(run) > 2 else _listed(run) for run in runs)


def counted(count: int, noun: str) -> str:
    """Format a number with its noun, as in "1 part" and "2 parts"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _shortened(rows: list[tuple[str, str]], most: int = MOST_ROWS_SHOWN) -> list[tuple[str, str]]:
    hidden = len(rows) - most
    return rows if hidden <= 1 else [*rows[:most], ("…", f"and {hidden} more")]

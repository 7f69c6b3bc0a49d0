"""The ``wirecut.qiskit`` device."""

from collections.abc import Hashable, Iterable, Sequence
from copy import deepcopy
from dataclasses import replace
from numbers import Integral
from os import PathLike
from typing import Any, Self

import numpy as np
import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.tape import QuantumScript
from pennylane.typing import Result, ResultBatch
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import Session

from pl_wirecut._core.devices.call_context import CallContext, noting_gradient
from pl_wirecut._core.devices.error_model import ErrorModel
from pl_wirecut._core.devices.preparation import with_measurements_deferred
from pl_wirecut._core.devices.qiskit import backends
from pl_wirecut._core.devices.qiskit.compiler import Compiler
from pl_wirecut._core.devices.qiskit.error_model import QiskitErrorModel, has_error_rates
from pl_wirecut._core.devices.qiskit.journal import Journal, open_journal
from pl_wirecut._core.devices.qiskit.merging import merged
from pl_wirecut._core.devices.qiskit.metering import QiskitMeter
from pl_wirecut._core.devices.qiskit.mitigation import SHARE, Calibrator
from pl_wirecut._core.devices.qiskit.options import DeviceOptions, sort_options
from pl_wirecut._core.devices.qiskit.packing import packer_for
from pl_wirecut._core.devices.qiskit.pickling import read_state, saved_state
from pl_wirecut._core.devices.qiskit.preprocessing import (
    pipeline,
    require_shots,
    resolve_mcm_method,
)
from pl_wirecut._core.devices.qiskit.sampling import Sampling
from pl_wirecut._core.devices.qiskit.scheduling import Scheduler
from pl_wirecut._core.devices.qiskit.structure import Experiment, experiments_of
from pl_wirecut._core.devices.qiskit.transports import transport_to
from pl_wirecut._core.devices.qiskit.twirling import twirling_of
from pl_wirecut._core.devices.qiskit.versions import backend_of
from pl_wirecut._core.devices.traits import Traits
from pl_wirecut._core.devices.usage import Meter
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.operators.tapes import has_conditions

SIMULATED_QUBITS = 8
"""A calibration circuit on a simulator is no wider than this, or than the device."""


class QiskitDevice(qml.devices.Device):
    """Dynamic circuits and batched jobs on any Qiskit backend.

    Where the backend allows it, circuits that differ only in their angles are transpiled once, and
    a batch of tapes is one job.

    Args:
        wires: The number of wires, or their labels.
        backend: Any ``BackendV2``. The default is the session's, or else ``AerSimulator``.
        seed: Makes a simulator's samples reproducible. Every job still gets fresh ones.
        session: A ``Session`` or ``Batch`` to run in, on the same chip. The device never opens
            or closes one.
        compile_backend: The backend to transpile for, if it is not the one that runs.
        max_shots: The most shots that the backend takes for one circuit, if it does not say.
        journal: A file in which to record jobs and results. When the script is run again, it
            takes from there what it has already paid for.
        readout_mitigation: Correct results for readout errors. About a tenth of the shots calibrate
            the qubits that are measured, unless recent calibrations suffice. By default it is on
            if ``resilience_level`` is 1 or more.
        pack: Run several circuits, or copies of one, side by side on the chip. A shot of all of
            them is then billed once.
        **options: Those of ``qiskit.transpile``, of ``SamplerOptions`` and of the backend.

    >>> dev = qml.device("wirecut.qiskit", wires=2, seed=1)
    >>> @qml.set_shots(100)
    ... @qml.qnode(dev)
    ... def copy_a_bit():
    ...     qml.H(0)
    ...     qml.cond(qml.measure(0), qml.X)(1)
    ...     return qml.expval(qml.Z(0) @ qml.Z(1))
    >>> float(copy_a_bit())
    1.0
    """

    name = "wirecut.qiskit"

    def __init__(
        self,
        wires: int | Iterable[Hashable] | None = None,
        backend: BackendV2 | None = None,
        *,
        seed: int | np.random.Generator | None = None,
        session: Session | None = None,
        compile_backend: BackendV2 | None = None,
        max_shots: int | None = None,
        journal: str | PathLike[str] | None = None,
        readout_mitigation: bool | None = None,
        pack: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(wires=wires)
        if not self.wires:
            raise CutError(f'Say how many wires to use: qml.device("{self.name}", wires=5).')
        if backend is None:
            backend = backend_of(session) if session else backends.default_backend(len(self.wires))
        for given in (backend, compile_backend or backend):
            _check_backend(given, len(self.wires))
        _check_max_shots(max_shots)
        self._backend, self._max_shots = backend, max_shots and int(max_shots)
        self._options = sort_options(backend, options)
        self._compiler = Compiler(
            compile_backend or backends.as_configured(backend, self._options.run),
            backend,
            len(self.wires),
            self._options.transpiler,
        )
        self._packer = packer_for(self._compiler, pack)
        self._options = replace(self._options, pack=self._packer is not None)
        self._rng = np.random.default_rng(self._options.seed if seed is None else seed)
        self._session = session  # pennylane_qiskit.qiskit_session sets this name.
        self._job_ids: list[str] = []  # Copies share it, as a pool's do.
        self._calibrator = self._calibrator_for(readout_mitigation, remembers=journal is None)
        self._journal = None if journal is None else open_journal(journal)
        self.journal_lane = 0  # A pool sets it on the copy that it runs.

    def _calibrator_for(self, asked: bool | None, remembers: bool) -> Calibrator | None:
        if not (asked is None or isinstance(asked, bool | np.bool_)):
            raise CutError(f"readout_mitigation={asked!r} must be True or False.")
        if not (self._options.is_resilient if asked is None else asked):
            return None
        return self._new_calibrator(bool(asked), remembers)

    def _new_calibrator(self, is_strict: bool, remembers: bool) -> Calibrator:
        is_narrow = backends.is_simulated(self.backend) and not self.pack
        most = max(len(self.wires), SIMULATED_QUBITS) if is_narrow else None
        return Calibrator(self.backend.name, is_strict, remembers, most)

    def __copy__(self) -> Self:
        """Return a copy that shares the transpiled circuits and the journal, with a new seed."""
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self), _rng=self._rng.spawn(1)[0])
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the device as plain data, with a new seed so that it does not repeat samples."""
        return saved_state(self.__dict__) | {"_rng": self._rng.spawn(1)[0]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes, compile_backend, options, mitigation = read_state(state)
        self.__dict__.update(attributes)
        self._options = DeviceOptions(**options)
        width = len(self.wires)
        self._compiler = Compiler(compile_backend, self.backend, width, self._options.transpiler)
        self._packer = packer_for(self._compiler, self._options.pack)
        self._calibrator = mitigation and self._new_calibrator(*mitigation)

    @property
    def backend(self) -> BackendV2:
        """The backend that runs the circuits."""
        return self._backend

    @property
    def journal(self) -> Journal | None:
        """The journal of paid jobs, or ``None`` if the device keeps none."""
        return self._journal

    @property
    def readout_mitigation(self) -> bool:
        """Whether results are corrected for readout errors."""
        return self._calibrator is not None

    @property
    def pack(self) -> bool:
        """Whether circuits run side by side on the chip."""
        return self._options.pack

    @property
    def job_ids(self) -> tuple[str, ...]:
        """The provider's ids of the jobs so far, oldest first, with those in the journal."""
        return tuple(dict.fromkeys(self._job_ids))

    @property
    def stays_in_process(self) -> bool:
        """Whether a pool must keep the device in this process, as a worker could repeat a job."""
        return self.journal is not None or not backends.is_simulated(self.backend)

    @property
    def session(self) -> Session | None:
        """The session that the next job will run in, if any."""
        return self._session

    def recalibrate(self) -> None:
        """Forget the readout calibration, so that the next batch makes its own."""
        if self._calibrator is not None:
            self._calibrator.history.clear()

    def cutting_traits(self) -> Traits:
        """Return the device's capabilities, from which ``cut_circuit`` chooses a protocol."""
        both = self.backend, self._compiler.backend
        dynamic = all(map(backends.has_feed_forward, both))
        has_old_journal = self.journal is not None and self.journal.is_old
        chip, sampler = self._compiler.chip, self._options.sampler
        # IBM's client refuses conditions under either of these.
        is_altered = sampler.dynamical_decoupling.enable or twirling_of(sampler.twirling)
        # Recorded batches match only if the protocols set the same shots aside as they did then.
        replays_mitigation = self.journal is not None and self.journal.has_mitigation_to_replay
        return Traits(
            name=f"the Qiskit backend {self.backend.name}",
            wires=tuple(self.wires),
            mcm_method="device" if dynamic else None,
            prefers_dynamic=dynamic and not (is_altered or self.pack),
            packs=self.pack,
            needs_shots=True,
            cut_coupling=None if chip is None else chip.cut_coupling,
            host_seed=None if self.journal is None else self.journal.host_seed,
            calibration_share=SHARE if self.readout_mitigation or replays_mitigation else 0.0,
            takes_reductions=True,
            has_old_journal=has_old_journal,
            measures_mid_circuit=not has_old_journal
            and all(map(backends.measures_mid_circuit, both)),
        )

    def usage_meter(self) -> Meter:
        """Return a function that prices the batches of one call, as ``wc.plan`` shows them."""
        return QiskitMeter(self._experiments, self._scheduler(), deepcopy(self._calibrator))

    def error_model(self) -> ErrorModel | None:
        """Return what ``minimize="error"`` needs, or ``None`` if the backend has no error rates."""
        if not has_error_rates(self._compiler.calibration):
            return None
        return QiskitErrorModel(
            self._experiments_as_cut, self._scheduler(), self.readout_mitigation, self.journal
        )

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        """Run mid-circuit measurements on the backend, and leave gradients to PennyLane."""
        if circuit is not None:
            require_shots(circuit)  # Here too, because this runs before jax.jit compiles.
        config = noting_gradient(config or ExecutionConfig(), circuit)
        mcm_config = replace(config.mcm_config, mcm_method=resolve_mcm_method(config))
        return replace(config, use_device_gradient=False, mcm_config=mcm_config)

    def preprocess_transforms(
        self, execution_config: ExecutionConfig | None = None
    ) -> qml.CompilePipeline:
        """Return the transforms after which each tape is one circuit, measured in one basis."""
        return pipeline(self.wires, execution_config or ExecutionConfig())

    def execute(
        self,
        circuits: QuantumScript | Sequence[QuantumScript],
        execution_config: ExecutionConfig | None = None,
    ) -> Result | ResultBatch:
        """Run preprocessed tapes. Everything is checked and transpiled before the first job."""
        if isinstance(circuits, QuantumScript):
            return self.execute([circuits], execution_config)[0]
        experiments, scheduler = self._experiments(circuits), self._scheduler()
        sampling = Sampling(
            experiments,
            scheduler.transport,
            scheduler,
            self._calibrator or self._new_calibrator(is_strict=False, remembers=False),
            self.readout_mitigation,
            self.journal,
            self.journal_lane,
            CallContext.of(execution_config),
            self._rng,
            self._track,
            self._job_ids,
        )
        try:
            return sampling.results()
        finally:
            self._compiler.forget_bindings()

    def _experiments(self, tapes: Sequence[QuantumScript]) -> list[Experiment]:
        for tape in tapes:
            require_shots(tape)
        experiments = experiments_of(tapes, self.wires)
        keeps_every_gate = self._options.transpiler.get("optimization_level") == 0
        return experiments if keeps_every_gate else merged(experiments)

    def _experiments_as_cut(self, tapes: Sequence[QuantumScript]) -> list[Experiment]:
        """Split subexperiments, after deferring their measurements where a cut QNode would."""
        if self.cutting_traits().must_defer(any(map(has_conditions, tapes))):
            tapes = [with_measurements_deferred(self, tape) for tape in tapes]
        return self._experiments(tapes)

    def _scheduler(self) -> Scheduler:
        transport = transport_to(self.backend, self._compiler.backend, self.session, self._options)
        return Scheduler(self._compiler, transport, self._packer, self._max_shots)

    def _track(self, **entries: Any) -> None:
        if self.tracker.active:
            self.tracker.update(**entries)
            self.tracker.record()


def _check_backend(backend: Any, num_wires: int) -> None:
    if not isinstance(backend, BackendV2):
        raise CutError(
            f"The backend must be a Qiskit BackendV2 object, not {backend!r}. Pass, for example, "
            "FakeManilaV2() or QiskitRuntimeService().backend(name)."
        )
    if backend.num_qubits is not None and num_wires > backend.num_qubits:
        raise CutError(
            f"{backend.name} has {backend.num_qubits} qubits, too few for {num_wires} wires. "
            "The device needs only as many wires as the widest fragment."
        )


def _check_max_shots(max_shots: Any) -> None:
    is_count = isinstance(max_shots, Integral) and not isinstance(max_shots, bool)
    if not (max_shots is None or (is_count and max_shots >= 1)):
        raise CutError(f"max_shots={max_shots!r} must be a positive integer, or None.")

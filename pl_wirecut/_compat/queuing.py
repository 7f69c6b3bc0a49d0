"""PennyLane 0.45.1 records every new gate in one queue, which all threads share.

So gates that we build would land in whichever QNode is recording: an outer one that called ours,
or one in another thread. Threads therefore take turns on the host, and give up their turn while a
device runs. PennyLane's own simulators count as the host: they never wait, and they switch the
queue off as they go, which would drop the gates that another thread is recording.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import wraps
from threading import Lock, get_ident
from typing import Any

from pennylane import QueuingManager
from pennylane.devices import Device

SIMULATORS = ("pennylane.devices.default_", "pennylane_lightning.")


class _Turn:
    """A lock that knows which thread holds it."""

    def __init__(self) -> None:
        self._lock, self._holder = Lock(), 0

    @property
    def is_ours(self) -> bool:
        return self._holder == get_ident()

    def take(self) -> None:
        self._lock.acquire()
        self._holder = get_ident()

    def give_up(self) -> None:
        if self.is_ours:  # it is not if an interrupt ended the wait for it
            self._holder = 0
            self._lock.release()


_TURN = _Turn()


def unrecorded() -> AbstractContextManager:
    """Keep new gates out of a QNode that is recording. If none is, the queue is left alone."""
    return QueuingManager.stop_recording() if QueuingManager.recording() else nullcontext()


@contextmanager
def host_turn() -> Iterator[None]:
    """Wait until no other thread builds our circuits, and keep ours out of any outer QNode.

    Executors and devices must not call it: a JAX callback runs them while its caller has the turn.
    """
    with ExitStack() as stack:
        if not _TURN.is_ours:
            stack.callback(_TURN.give_up)
            _TURN.take()
        stack.enter_context(unrecorded())
        yield


@contextmanager
def device_running(*devices: Device, is_remote: bool = False) -> Iterator[None]:
    """Let other threads have their turns while these devices run."""
    was_ours = _TURN.is_ours and (is_remote or not all(map(_is_on_host, devices)))
    if was_ours:
        _TURN.give_up()
    try:
        yield
    finally:
        if was_ours:
            _TURN.take()


def _is_on_host(device: Device) -> bool:
    """A device that hands its circuits on to others gives up the turn itself, while they run."""
    is_simulator = getattr(device.execute, "__module__", "").startswith(SIMULATORS)
    return is_simulator or getattr(device, "delegates", False)


def recording_own_thread(function: Callable) -> Callable:
    """A quantum function whose queue ignores the gates that a device builds in another thread."""

    @wraps(function)
    def recorded(*args: Any, **kwargs: Any) -> Any:
        queue, thread = QueuingManager.active_context(), get_ident()
        append = queue.append
        queue.append = lambda *a, **k: append(*a, **k) if get_ident() == thread else None
        try:
            return function(*args, **kwargs)
        finally:
            del queue.append

    return recorded

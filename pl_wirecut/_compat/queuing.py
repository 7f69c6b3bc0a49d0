"""PennyLane 0.45.1 records every new gate in one queue, which all threads share.

So gates that we build would land in whichever QNode is recording: an outer one that called ours, or
one in another thread. A thread therefore holds a lock while it builds circuits, and releases it
while a device runs. PennyLane's own simulators keep the lock: they never wait, and they switch the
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


class _OwnedLock:
    """A lock that knows which thread holds it."""

    def __init__(self) -> None:
        self._lock, self._holder = Lock(), 0

    @property
    def is_ours(self) -> bool:
        return self._holder == get_ident()

    def acquire(self) -> None:
        self._lock.acquire()
        self._holder = get_ident()

    def release(self) -> None:
        if self.is_ours:  # it is not if an interrupt ended the wait for it
            self._holder = 0
            self._lock.release()


_QUEUE_LOCK = _OwnedLock()


def unrecorded() -> AbstractContextManager:
    """Keep new gates out of a QNode that is recording. If none is, the queue is left alone."""
    return QueuingManager.stop_recording() if QueuingManager.recording() else nullcontext()


@contextmanager
def queue_lock() -> Iterator[None]:
    """Take the lock on PennyLane's queue, and keep new gates out of any outer QNode.

    Executors and devices must not use it: a JAX callback runs them on another thread, while its
    caller holds the lock.
    """
    with ExitStack() as stack:
        if not _QUEUE_LOCK.is_ours:
            stack.callback(_QUEUE_LOCK.release)
            _QUEUE_LOCK.acquire()
        stack.enter_context(unrecorded())
        yield


@contextmanager
def device_running(*devices: Device, is_remote: bool = False) -> Iterator[None]:
    """Release the lock on PennyLane's queue while devices run, so that other threads can go on.

    Args:
        *devices: The lock is kept if each is one of PennyLane's own simulators, or hands its
            circuits on to other devices and releases the lock itself, as a pool does.
        is_remote: Release it in any case.
    """
    was_ours = _QUEUE_LOCK.is_ours and (is_remote or not all(map(_keeps_lock, devices)))
    if was_ours:
        _QUEUE_LOCK.release()
    try:
        yield
    finally:
        if was_ours:
            _QUEUE_LOCK.acquire()


def _keeps_lock(device: Device) -> bool:
    """Return whether the lock stays held for a device's ``execute``.

    It does for PennyLane's simulators, and for a device that hands its circuits on to others, which
    releases the lock itself.
    """
    is_simulator = getattr(device.execute, "__module__", "").startswith(SIMULATORS)
    return is_simulator or getattr(device, "delegates", False)


def recording_own_thread(function: Callable) -> Callable:
    """Wrap a quantum function so that its queue ignores gates that other threads build."""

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

"""PennyLane 0.45.1 does not tell a transform which of its tools is asking for a QNode's tapes.

``qml.draw``, ``qml.specs`` and ``construct_tape`` all call ``construct_batch`` alike, but need
different answers from a cut. Only the function that called ``construct_batch`` tells them apart.
"""

import inspect
from types import FrameType

import pennylane as qml

PIPELINE = ("pl_wirecut.", "pennylane.transforms.core.", qml.workflow.construct_batch.__module__)
"""The modules that stand between a tool and a transform."""


def calling_tool() -> tuple[str, str]:
    """Return the names of the module that asked for a QNode's tapes, and of its caller's module."""
    frame = inspect.currentframe()
    while frame is not None and _module_of(frame).startswith(PIPELINE):
        frame = frame.f_back
    return _module_of(frame), _module_of(frame and frame.f_back)


def _module_of(frame: FrameType | None) -> str:
    return "" if frame is None else frame.f_globals.get("__name__", "")

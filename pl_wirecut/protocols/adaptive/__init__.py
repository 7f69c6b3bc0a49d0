"""The adaptive protocol."""

from pl_wirecut.protocols.adaptive.protocol import Adaptive

__all__ = ["Adaptive"]

"""The dynamic protocol."""

from pl_wirecut.protocols.dynamic.protocol import Dynamic

__all__ = ["Dynamic"]

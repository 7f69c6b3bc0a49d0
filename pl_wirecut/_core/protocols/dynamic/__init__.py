"""The dynamic protocol."""

from pl_wirecut._core.protocols.dynamic.protocol import Dynamic

__all__ = ["Dynamic"]

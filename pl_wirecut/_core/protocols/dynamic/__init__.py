"""The dynamic protocol, which feeds each cut's outcome forward within one circuit."""

from pl_wirecut._core.protocols.dynamic.protocol import Dynamic

__all__ = ["Dynamic"]

"""The ways to run a partition: from a task to circuits, and from their results to term values."""

from pl_wirecut._core.protocols.adaptive import Adaptive
from pl_wirecut._core.protocols.base import Protocol
from pl_wirecut._core.protocols.choice import choose, protocol_from
from pl_wirecut._core.protocols.dynamic import Dynamic
from pl_wirecut._core.protocols.exact import Exact
from pl_wirecut._core.protocols.static import Static

__all__ = ["Adaptive", "Dynamic", "Exact", "Protocol", "Static", "choose", "protocol_from"]

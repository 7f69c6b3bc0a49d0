"""Protocols: the ways to turn a cut circuit into subexperiments, and their results into values.

A ``Protocol`` takes a ``Task`` (a circuit, its observables and its shots), states its ``Cost``, and
returns a ``Job``. The four protocols are ``exact``, ``static``, ``dynamic`` and ``adaptive``. They
share the code in ``tomography`` and ``monte_carlo``.
"""

from pl_wirecut._core.protocols.adaptive import Adaptive
from pl_wirecut._core.protocols.base import Protocol
from pl_wirecut._core.protocols.choice import choose, protocol_from
from pl_wirecut._core.protocols.dynamic import Dynamic
from pl_wirecut._core.protocols.exact import Exact
from pl_wirecut._core.protocols.static import Static

__all__ = ["Adaptive", "Dynamic", "Exact", "Protocol", "Static", "choose", "protocol_from"]

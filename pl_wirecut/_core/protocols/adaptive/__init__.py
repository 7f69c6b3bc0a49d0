"""The adaptive protocol.

Where a wire cut is the only path between two parts of a circuit, a term is Tr(M O): M leaves one
part, and O is what the other presents to it. Once either is estimated, the far part need only run
in its eigenbasis. That side of the cut is then *tuned*. Fresh shots keep the product unbiased.
"""

from pl_wirecut._core.protocols.adaptive.protocol import Adaptive

__all__ = ["Adaptive"]

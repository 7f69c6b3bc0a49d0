"""The adaptive protocol, which chooses each round of subexperiments from the results so far.

Where a wire cut is the only path between two halves of a circuit, a term is Tr(M O). M is the
operator that leaves the upstream half, and O is the effective observable of the downstream half.
Once either is estimated, the other half need only run in that estimate's eigenbasis. For example,
with M = Σ λ_i |v_i><v_i|,

    Tr(M O) = Σ_i λ_i <v_i| O |v_i>,

which for k cut wires takes d = 2^k states, in place of the default QPD's d(d + 1). Likewise, M can
be measured in the one eigenbasis of O, in place of d + 1 bases. The second half's shots are fresh,
so the product is unbiased.

``forward`` estimates the results, ``backward`` their parameter-shifted values for a gradient, and
``variance`` an error bar. The other modules serve those three.
"""

from pl_wirecut._core.protocols.adaptive.protocol import Adaptive

__all__ = ["Adaptive"]

"""Sets of d+1 mutually unbiased bases on k wires, from the field of d = 2^k elements.

A symmetric k × k bit matrix B gives a basis: the common eigenbasis of the k Pauli words X_i Π_j
Z_j^B[i][j]. Two such bases are unbiased when the difference of their matrices is invertible
(Bandyopadhyay, Boykin, Roychowdhury and Vatan). A set lists the k words of each basis, as the
integers of ``paulis.py``, the computational basis first. Field elements are polynomials in x over
GF(2), as bit masks.
"""

from collections.abc import Callable
from functools import reduce

from pl_wirecut._core.designs.paulis import X, Z


def unbiased_bases(num_wires: int) -> list[list[int]]:
    """Return the standard d+1 mutually unbiased bases, each as k Pauli words coded as integers.

    The basis of field element m has B[i][j] equal to the constant term of m x^(i+j).
    """
    modulus = _irreducible_polynomial(num_wires)
    return _bases(num_wires, lambda m, i, j: _remainder(m << i + j, modulus) & 1)


def kantor_bases(num_wires: int) -> list[list[int]]:
    """Return Kantor's d+1 mutually unbiased bases, for odd k, each as k Pauli words.

    For each element m, B[i][j] = tr(m^2 x^(i+j)) + tr(m x^i) tr(x^j) + tr(m x^j) tr(x^i), where
    tr is the field's trace to GF(2).
    """
    modulus = _irreducible_polynomial(num_wires)

    def square(element: int) -> int:
        return sum((element >> bit & 1) << 2 * bit for bit in range(num_wires))

    def trace(element: int) -> int:
        element = _remainder(element, modulus)
        return reduce(lambda t, _: _remainder(square(t), modulus) ^ element, range(num_wires), 0)

    def entry(m: int, i: int, j: int) -> int:
        cross_terms = trace(m << i) & trace(1 << j) ^ trace(m << j) & trace(1 << i)
        return trace(square(m) << i + j) ^ cross_terms

    return _bases(num_wires, entry)


def _bases(num_wires: int, entry: Callable[[int, int, int], int]) -> list[list[int]]:
    wires = range(num_wires)
    return [[Z << 2 * wire for wire in wires]] + [
        [X << 2 * i | sum(entry(m, i, j) * Z << 2 * j for j in wires) for i in wires]
        for m in range(2**num_wires)
    ]


def _irreducible_polynomial(degree: int) -> int:
    """Return the first irreducible polynomial of this degree over GF(2), as a bit mask."""
    factors = range(2, 2 ** (degree // 2 + 1))
    candidates = range(2**degree + 1, 2 ** (degree + 1))
    return next(p for p in candidates if all(_remainder(p, factor) for factor in factors))


def _remainder(polynomial: int, modulus: int) -> int:
    while (excess := polynomial.bit_length() - modulus.bit_length()) >= 0:
        polynomial ^= modulus << excess
    return polynomial

"""Solve ``columns @ coefficients = target`` for a design on k wires, as in Pednault (2023).

Each column is a basis's measure-and-prepare channel, and ``target`` is the identity channel.
``columns`` has shape ``(entries, channels)``, and ``target`` has shape ``(entries,)``. Each solver
returns coefficients of shape ``(channels,)``, which are 2^k + 1 times the design's weights, or
``None`` if it finds no solution.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, sparse

MAX_ERROR = 1e-10
NEGLIGIBLE = 1e-9

Solver = Callable[[np.ndarray, np.ndarray], np.ndarray | None]


def lstsq(columns: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    """Solve by least squares, for the least norm. Coefficients may be negative."""
    return _if_exact(columns, target, np.linalg.lstsq(columns, target, rcond=1e-9)[0])


def nnls(columns: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    """Solve by non-negative least squares."""
    try:
        coefficients, _ = optimize.nnls(columns, target, maxiter=30 * len(columns))
    except RuntimeError:  # out of iterations, which more candidates may mend
        return None
    return _if_exact(columns, target, coefficients)


def linprog(columns: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    """Solve by linear programming, for the least 1-norm, where ``nnls`` has a solution.

    The trace fixes the sum of the coefficients, so the minima are just the solutions with no
    negative one. Bounding them at zero halves the program and leaves those minima as they are.
    """
    costs, matrix = np.ones(columns.shape[1]), sparse.csc_array(columns)
    result = optimize.linprog(costs, A_eq=matrix, b_eq=target, bounds=(0, None), method="highs-ipm")
    return _if_exact(columns, target, result.x) if result.success else None


def rough_nnls(columns: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    """Solve as ``nnls`` does, by descent, which is far quicker on a large matrix.

    The residual is only below 1e-6, and the solution is not sparse.
    """
    matrix = sparse.csc_array(columns)

    def error_and_gradient(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        error = matrix @ coefficients - target
        return error @ error, 2 * (matrix.T @ error)

    result = optimize.minimize(
        error_and_gradient,
        np.zeros(columns.shape[1]),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(0, np.inf),
        options={"ftol": 0, "gtol": 1e-9, "maxiter": 1000},
    )
    return result.x if result.fun < 1e-12 else None


def refit(columns: np.ndarray, target: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return the nearest coefficients that solve the equation to full precision."""
    return coefficients + np.linalg.lstsq(columns, target - columns @ coefficients, rcond=1e-9)[0]


def _if_exact(
    columns: np.ndarray, target: np.ndarray, coefficients: np.ndarray
) -> np.ndarray | None:
    """Return the coefficients, cleared of rounding noise, if they solve the equation."""
    if np.linalg.norm(columns @ coefficients - target) > 1e-4:
        return None
    used = np.abs(coefficients) > NEGLIGIBLE
    cleared = np.zeros_like(coefficients)
    cleared[used] = refit(columns[:, used], target, coefficients[used])
    return cleared if np.linalg.norm(columns @ cleared - target) < MAX_ERROR else None

"""Linear algebra on many tiny matrices at once, with the nodes on the last axis."""

from typing import cast

import numpy as np

from protocol.arrays import Bools, Floats

LEAST_SIGMA_M = 1e-4  # float16, in which sigmas are sent, has full precision down to here


def float32(values: Floats | Bools) -> Floats:
    """Single precision halves the time that arithmetic on links takes."""
    return cast(Floats, np.ascontiguousarray(values, np.float32))


def identity(size: int, ndim: int = 3) -> Floats:
    """Broadcasts against (P, P, ...) with `ndim` axes in all."""
    return np.eye(size).reshape(size, size, *(1,) * (ndim - 2))


def trace(matrix: Floats) -> Floats:
    return np.asarray(np.einsum("ii...->...", matrix))


def matvec(matrix: Floats, vector: Floats) -> Floats:
    """(P, P, ...) times (P, ...)."""
    product: Floats = np.einsum("ij...,j...->i...", matrix, vector)
    return product


def square(matrix: Floats, vector: Floats) -> Floats:
    """vᵀ M v."""
    product: Floats = (matvec(matrix, vector) * vector).sum(axis=0)
    return product


def inverse(matrix: Floats) -> Floats:
    """Of positive definite (P, P, ...), by Gauss-Jordan: far faster than LAPACK at this size."""
    if len(matrix) == 2:
        (a, b), (_, d) = matrix
        inverted: Floats = np.array([[d, -b], [-b, a]]) / (a * d - b * b)
        return inverted
    result = matrix.copy()
    for k in range(len(matrix)):
        scale, column = 1 / result[k, k], result[:, k].copy()
        column[k] = 0
        result[:, k] = 0
        result[k, k] = 1
        result[k] *= scale
        result -= column[:, None] * result[k]
    return result


def regularised(covariance: Floats) -> Floats:
    """Positive definite, although known coordinates have a variance of 0."""
    diagonal = identity(len(covariance), covariance.ndim)
    return covariance + diagonal * (LEAST_SIGMA_M**2 + 1e-9 * covariance)


def precision(covariance: Floats) -> Floats:
    return inverse(regularised(covariance))

"""Linear algebra on many tiny matrices at once, with the nodes on the last axis."""

from typing import cast

import numpy as np

from protocol.arrays import Bools, Floats

FINEST_M = 1e-4  # float16 has full precision down to here


def single(values: Floats | Bools) -> Floats:
    """In single precision, which halves the time that arithmetic on links takes."""
    return cast(Floats, np.ascontiguousarray(values, np.float32))


def inverse(matrix: Floats) -> Floats:
    """Of positive definite (P, P, ...), by Gauss-Jordan: far faster than LAPACK at this size."""
    if len(matrix) == 2:
        (a, b), (_, d) = matrix
        adjugate: Floats = np.array([[d, -b], [-b, a]]) / (a * d - b * b)
        return adjugate
    result = matrix.copy()
    for k in range(len(matrix)):
        pivot, column = 1 / result[k, k], result[:, k].copy()
        result[:, k], result[k, k], column[k] = 0, 1, 0
        result[k] *= pivot
        result -= column[:, None] * result[k]
    return result


def apply(matrix: Floats, vector: Floats) -> Floats:
    """(P, P, ...) times (P, ...)."""
    product: Floats = np.einsum("ij...,j...->i...", matrix, vector)
    return product


def square(matrix: Floats, vector: Floats) -> Floats:
    """vᵀ M v."""
    product: Floats = (apply(matrix, vector) * vector).sum(axis=0)
    return product


def identity(size: int, ndim: int) -> Floats:
    """Broadcasts against (P, P, ...) with `ndim` axes in all."""
    return np.eye(size).reshape(size, size, *(1,) * (ndim - 2))


def precision(covariance: Floats) -> Floats:
    """The inverse, where known coordinates have a variance of 0."""
    diagonal = identity(len(covariance), covariance.ndim)
    return inverse(covariance + diagonal * (FINEST_M**2 + 1e-9 * covariance))

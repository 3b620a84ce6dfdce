"""Small operations on stacks of matrices, where the first axis counts the matrices."""

import numpy as np

from protocol.arrays import Floats


def diagonal(matrices: Floats) -> Floats:
    return np.asarray(np.einsum("nii->ni", matrices))


def trace(matrices: Floats) -> Floats:
    return np.asarray(np.einsum("nii->n", matrices))


def dot(left: Floats, right: Floats) -> Floats:
    """(n,) aᵀ b."""
    return np.asarray(np.einsum("ei,ei->e", left, right))


def times(matrices: Floats, vectors: Floats) -> Floats:
    """(n, A) M v."""
    return np.asarray(np.einsum("nij,nj->ni", matrices, vectors))


def quadratic(matrices: Floats, vectors: Floats) -> Floats:
    """(n,) vᵀ M v."""
    return dot(times(matrices, vectors), vectors)


def squared_mahalanobis(covariance: Floats, vectors: Floats) -> Floats:
    """(n, k) vᵀ P⁻¹ v, for k vectors with each covariance. Some axes may be exactly known."""
    if vectors.shape[2] == 1:
        return np.asarray(vectors[..., 0] ** 2 / (covariance[:, 0] + 1e-12))
    precision = np.linalg.inv(covariance + 1e-12 * np.eye(vectors.shape[2]))
    return np.asarray(np.einsum("nki,nki->nk", vectors @ precision, vectors))

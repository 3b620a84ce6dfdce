import numpy as np
import pytest
from scipy import sparse

from coordinator.central import inverse


def lattice(held_share):
    """Random springs between the neighbours of a 16 × 16 lattice, with some nodes held."""
    random, number = np.random.default_rng(0), np.arange(256).reshape(16, 16)
    first = np.r_[number[1:].ravel(), number[:, 1:].ravel()].repeat(3)
    second = np.r_[number[:-1].ravel(), number[:, :-1].ravel()].repeat(3)
    unit, jacobian = random.normal(size=(len(first), 2)), np.zeros((len(first), 256, 2))
    jacobian[np.arange(len(first)), first], jacobian[np.arange(len(first)), second] = unit, -unit
    free = (random.random((256, 1)) > held_share).repeat(2, axis=1)
    free[0] = False
    dense = np.zeros((512, 512))
    dense[np.ix_(free.ravel(), free.ravel())] = np.linalg.inv(
        jacobian[:, free].T @ jacobian[:, free]
    )
    return (
        sparse.csr_array(jacobian[:, free]),
        free,
        np.einsum("ninj->nij", dense.reshape(256, 2, 256, 2)),
    )


@pytest.mark.parametrize("held_share", [0.3, 0.0])
@pytest.mark.parametrize(("exact_unknowns", "tolerance"), [(2000, 1e-6), (10, 0.04)])
def test_against_a_dense_inverse(monkeypatch, held_share, exact_unknowns, tolerance):
    monkeypatch.setattr(inverse, "EXACT_UNKNOWNS", exact_unknowns)
    monkeypatch.setattr(inverse, "MAX_ITERATIONS", 40)  # too few for the lattice that is held once
    jacobian, free, blocks = lattice(held_share)
    solver = inverse.Inverse(jacobian.T @ jacobian, free)
    first_axis = free & [True, False]
    assert solver.trace(first_axis) == pytest.approx(blocks[:, 0, 0].sum(), rel=tolerance)
    miss = np.linalg.norm(solver.covariances(jacobian) - blocks) / np.linalg.norm(blocks)
    assert miss < 5 * tolerance
    vector = np.cos(np.arange(free.sum()))
    assert solver.times(jacobian.T @ (jacobian @ vector)) == pytest.approx(vector, abs=1e-3)

"""Solve with a sparse information matrix, and find the diagonal blocks of its inverse."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, cg, splu

from protocol.arrays import Bools, Floats

RIDGE = 1e-12  # of the diagonal: keeps an unknown that nothing fixes from being singular
DENSE_UNKNOWNS = 200  # up to this, a step is solved with a dense matrix
EXACT_UNKNOWNS = 2000  # beyond this, variances are sampled
MAX_ITERATIONS = 120  # of conjugate gradients
SAMPLES = 128  # for covariances: the neighbours' share of each is right to about 12%
PROBES = 32  # for a trace, in each of the two stages of Hutch++
ENOUGH_SIGNS = 80_000  # unknowns × probes that give a trace to 1%, if no few modes dominate


def factorise(matrix: sparse.sparray) -> SuperLU:
    ridged = sparse.csc_array(matrix + sparse.diags_array(matrix.diagonal() * RIDGE + 1e-30))
    return splu(ridged, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def solve_damped(information: sparse.sparray, added: Floats, free: Bools, vector: Floats) -> Floats:
    """With `added` on the diagonal. A small system is quicker dense."""
    if len(vector) > DENSE_UNKNOWNS:
        return Inverse(information + sparse.diags_array(added), free).times(vector)
    matrix = information.toarray()
    matrix[np.diag_indices(len(vector))] += added + matrix.diagonal() * RIDGE + 1e-30
    return np.asarray(np.linalg.solve(matrix, vector))


class Inverse:
    """Of the information on the `free` entries of a state, which has a row for each node."""

    def __init__(self, information: sparse.sparray, free: Bools) -> None:
        self._information, self._free = sparse.csr_array(information), free
        self._size = int(free.sum())
        self._index = np.zeros(free.shape, np.int64)
        self._index[free] = np.arange(self._size)
        self._pairs = free[:, :, None] & free[:, None, :]
        rows, columns = np.broadcast_arrays(self._index[:, :, None], self._index[:, None, :])
        self._entries = rows[self._pairs], columns[self._pairs]
        self._iterative = self._size > EXACT_UNKNOWNS

    def times(self, vector: Floats) -> Floats:
        """Conjugate gradients are quick where anchors are dense; elsewhere it must factorise."""
        if self._iterative:
            product, failed = cg(
                self._information, vector, maxiter=MAX_ITERATIONS, M=self._conditional
            )
            self._iterative = not failed
        if not self._iterative:
            product = self._factor.solve(vector)
        return np.asarray(product)

    def covariances(self, jacobian: sparse.csr_array) -> Floats:
        """(nodes, columns, columns), 0 where not free. The information is jacobianᵀ jacobian."""
        blocks = np.zeros(self._pairs.shape)
        if self._size <= EXACT_UNKNOWNS:
            blocks[self._pairs] = self._exact()[self._entries]
            return blocks
        # Rao-Blackwellised Monte Carlo, after Sidén, Lindgren, Bolin and Villani: a node's
        # covariance with all others held is exact, and only what their errors add is sampled.
        random = np.random.default_rng(0)
        gradients = np.array(
            [random.normal(size=jacobian.shape[0]) @ jacobian for _ in range(SAMPLES)]
        )
        added = self._factor.solve(gradients.T) - self._conditional @ gradients.T
        added = added[self._index] * self._free[:, :, None]
        blocks[self._pairs] = self._conditional[self._entries]
        sampled: Floats = blocks + added @ added.transpose(0, 2, 1) / SAMPLES
        return sampled

    def trace(self, chosen: Bools) -> float:
        """The sum of the variances of the `chosen` entries of the state."""
        chosen = chosen[self._free]
        if not chosen.any():
            return 0.0
        if self._size <= EXACT_UNKNOWNS:
            return float(self._exact().diagonal()[chosen].sum())

        def added(vectors: Floats) -> Floats:
            """What the others' errors add to the covariances with all others held."""
            full = np.array([self.times(vector) for vector in vectors.T]).T
            return np.asarray((full - self._conditional @ vectors) * chosen[:, None])

        # Hutchinson's estimator. If iteration converges, no few modes dominate.
        total = self._conditional.diagonal()[chosen].sum()
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self._size, 2 * PROBES))
        sketch, probes = np.hsplit(signs * chosen[:, None], 2)
        few = probes[:, : 1 + ENOUGH_SIGNS // self._size]
        quick = np.sum(few * added(few)) / few.shape[1]
        if self._iterative:
            return float(total + quick)
        # Otherwise take the greatest modes out exactly (Hutch++), such as a drift of all clocks.
        modes = np.linalg.qr(added(sketch))[0] * chosen[:, None]
        probes = probes - modes @ (modes.T @ probes)
        rest = np.sum(probes * added(probes)) / PROBES
        return float(total + np.sum(modes * added(modes)) + rest)

    def _exact(self) -> Floats:
        return np.asarray(self._factor.solve(np.eye(self._size)) if self._size else np.eye(0))

    @cached_property
    def _factor(self) -> SuperLU:
        return factorise(self._information)

    @cached_property
    def _conditional(self) -> sparse.csr_array:
        """The inverse of each node's own block: its covariance if all others were known."""
        own, eye = np.zeros(self._pairs.shape), np.eye(self._free.shape[1])
        own[self._pairs] = self._information[self._entries]
        blocks = np.linalg.inv(own * (1 + RIDGE * eye) + eye * (~self._free[:, None] + 1e-30))
        return sparse.csr_array((blocks[self._pairs], self._entries), self._information.shape)

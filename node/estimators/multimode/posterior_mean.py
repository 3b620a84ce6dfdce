"""The mean of a skewed belief, for the report only.

With one-way packets, a node at the edge can trade distance for clock offset along a valley that
flattens outwards. Its best guess is then the valley's centre of mass, not its deepest point.
"""

import numpy as np

from node.estimators.multimode.area import coverage_cost, out_of_bounds_m2
from node.estimators.multimode.candidates import with_fitted_bias
from node.estimators.multimode.gauss_newton import cost, linearise
from node.estimators.multimode.problem import Problem
from node.settings import Settings
from protocol.arrays import Floats

GRID = np.reshape(np.meshgrid(*[np.linspace(-4.5, 4.5, 11)] * 2), (2, -1))  # in sigmas
GRID_POINTS = GRID.shape[1]


def posterior_mean(
    problem: Problem, mean: Floats, covariance: Floats, settings: Settings
) -> Floats:
    """(P, n), by quadrature over x and y around (M, P, n) modes; the other numbers follow along.

    The place is the first mode's. A clock has no alternative, so its mean is over all modes.
    """
    # A point is mean + (L⁻¹ C)ᵀ g. C is the covariance's x and y rows, L the root of their block.
    root = np.linalg.cholesky(covariance[:, :2, :2].transpose(3, 0, 1, 2) + 1e-12 * np.eye(2))
    along = np.linalg.solve(root, covariance[:, :2].transpose(3, 0, 1, 2))  # (n, M, 2, P)
    grids = mean.swapaxes(0, 1)[:, :, None] + np.einsum("nmap,ak->pmkn", along, GRID)
    points = with_fitted_bias(problem, np.concatenate(list(grids.swapaxes(0, 1)), axis=1))

    at = linearise(problem, points)
    total = cost(problem, points, at.residual_m, problem.variance_m2 + at.peer_variance_m2)
    total += 2 * out_of_bounds_m2(problem, points, at, settings) / problem.variance_m2[0]
    total += coverage_cost(problem, points, settings)
    total -= np.log(np.linalg.det(root)).T.repeat(GRID_POINTS, axis=0)  # the area of a cell

    place_m = _weighted_mean(points[:-1, :GRID_POINTS], total[:GRID_POINTS])
    bias_m = _weighted_mean(points[-1:], total)
    return np.concatenate([place_m, bias_m])


def _weighted_mean(points: Floats, cost: Floats) -> Floats:
    weight = np.exp(cost.min(axis=0) - cost)
    return np.asarray((points * weight).sum(axis=1) / weight.sum(axis=0))

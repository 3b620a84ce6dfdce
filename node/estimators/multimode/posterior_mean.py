"""The mean of a lopsided belief, for the report only.

With one-way packets, a node at the edge can trade distance for clock offset along a valley that
flattens outwards. Its best guess is then the valley's centre of mass, not its deepest point.
"""

import numpy as np

from node.estimators.multimode.problem import Problem
from node.estimators.multimode.refine import cost, linearise
from node.estimators.multimode.search import out_of_bounds_m2, with_fitted_bias
from node.settings import Settings
from protocol.arrays import Floats

GRID = np.reshape(np.meshgrid(*[np.linspace(-4.5, 4.5, 11)] * 2), (2, -1))  # in sigmas


def posterior_mean(
    problem: Problem, mean: Floats, covariance: Floats, settings: Settings
) -> Floats:
    """By quadrature over x and y around the (P, n) mode; the other numbers follow along."""
    root = np.linalg.cholesky(covariance[:2, :2].T + 1e-12 * np.eye(2))
    along = np.linalg.solve(root, covariance[:, :2].T)  # (n, 2, P)
    points = with_fitted_bias(problem, mean[:, None] + np.einsum("nap,ak->pkn", along, GRID))
    at = linearise(problem, points)
    total = cost(problem, points, at.residual_m, problem.variance_m2 + at.peer_variance_m2)
    total += 2 * out_of_bounds_m2(problem, points, at, settings) / problem.variance_m2[0]
    weight = np.exp(total.min(axis=0) - total)
    return np.asarray((points * weight).sum(axis=1) / weight.sum(axis=0))

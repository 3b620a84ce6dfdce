"""Sparse Levenberg-Marquardt, with a choice of loss."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from coordinator.central.equations import LEAD, Equations, Kind
from coordinator.central.inverse import solve_damped
from node.model import link_errors
from node.model.priors import prior_loss, prior_weight
from protocol.arrays import Bools, Floats

# From residuals in sigmas to their costs, as χ², and their weights.
Loss = Callable[[Equations, Floats], tuple[Floats, Floats]]
MAX_STEPS = 60
MAX_RETRIES = 8


def squares(equations: Equations, z: Floats) -> tuple[Floats, Floats]:
    return z**2, np.ones_like(z)


def huber(equations: Equations, z: Floats) -> tuple[Floats, Floats]:
    """Convex, for a poor start."""
    weight = np.where(equations.kind == Kind.PRIOR, 1.0, 1 / np.maximum(np.abs(z), 1))
    return z**2 * weight * (2 - weight), weight


def robust(equations: Equations, z: Floats) -> tuple[Floats, Floats]:
    """The model's own losses."""
    z, share = equations.signed(z), equations.outlier_share
    cost, weight = 2 * link_errors.loss(z, share), link_errors.weights(z, share)[0]
    rows = equations.kind == Kind.ROBUST_PRIOR
    cost[rows], weight[rows] = 2 * prior_loss(z[rows] ** 2), prior_weight(z[rows] ** 2)
    rows = equations.kind == Kind.PRIOR
    cost[rows], weight[rows] = z[rows] ** 2, 1.0
    return cost, weight


def weigh(
    equations: Equations, state: Floats, loss: Loss = robust
) -> tuple[Floats, Floats, Floats]:
    """Each equation's residual in sigmas, its cost and its weight."""
    z = equations.residual_m(state) / equations.sigma_m
    return z, *loss(equations, z)


def whitened(equations: Equations, state: Floats, free: Bools, weight: Floats) -> sparse.csr_array:
    jacobian = equations.jacobian(state)[:, np.flatnonzero(free)]
    jacobian.data *= np.repeat(np.sqrt(weight) / equations.sigma_m, np.diff(jacobian.indptr))
    return jacobian


def descend(
    equations: Equations, state: Floats, free: Bools, loss: Loss = robust, enough: float = 1e-5
) -> Floats:
    """The nearest minimum. It stops when a step gains less than `enough` for each unknown."""
    if not free.any():
        return state
    # Only positions enter nonlinearly, so only they are damped.
    curved = np.nonzero(free)[1] < free.shape[1] + LEAD
    residual, cost, weight = weigh(equations, state, loss)
    damping = 1e-4
    for _ in range(MAX_STEPS):
        jacobian = whitened(equations, state, free, weight)
        information, gradient = jacobian.T @ jacobian, (residual * np.sqrt(weight)) @ jacobian
        # The same along every axis of a node, or it could leap across its only link.
        diagonal = np.zeros(free.shape)
        diagonal[free] = information.diagonal() * curved
        diagonal = diagonal.sum(axis=1)[np.nonzero(free)[0]] * curved
        for _ in range(MAX_RETRIES):
            trial = state.copy()
            trial[free] += solve_damped(information, damping * diagonal, free, gradient)
            weighed = weigh(equations, trial, loss)
            gain = cost.sum() - weighed[1].sum()
            if gain > -min(enough, 1e-3) or not curved.any():
                break
            damping *= 8
        if gain > 0:
            state, (residual, cost, weight), damping = trial, weighed, max(damping / 4, 1e-7)
        if gain < enough * len(curved):
            break
    return state


def fit_clocks(equations: Equations, state: Floats, free: Bools) -> Floats:
    """Descend with the positions held."""
    return descend(equations, state, free & (np.arange(-free.shape[1], 0) >= LEAD), squares)

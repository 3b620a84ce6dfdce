"""Sparse Levenberg-Marquardt, with a choice of loss."""

from collections.abc import Callable
from typing import NamedTuple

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
MAX_RETRIES = 8  # of one step, each with more damping


class Weighted(NamedTuple):
    """Each equation at some state."""

    z: Floats  # its residual in sigmas
    cost: Floats
    weight: Floats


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


def weigh(equations: Equations, state: Floats, loss: Loss = robust) -> Weighted:
    z = equations.residual_m(state) / equations.sigma_m
    return Weighted(z, *loss(equations, z))


def total_cost(equations: Equations, state: Floats, loss: Loss = robust) -> float:
    return float(weigh(equations, state, loss).cost.sum())


def whitened(equations: Equations, state: Floats, free: Bools, weight: Floats) -> sparse.csr_array:
    """The Jacobian against the `free` entries, with each row times √weight / sigma."""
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
    damped = (free & _is_position(free))[free]
    present, damping = weigh(equations, state, loss), 1e-4
    for _ in range(MAX_STEPS):
        # (Jᵀ J + damping × scale) Δ = Jᵀ z
        jacobian = whitened(equations, state, free, present.weight)
        information = jacobian.T @ jacobian
        gradient = (present.z * np.sqrt(present.weight)) @ jacobian
        scale = _node_totals(information.diagonal() * damped, free) * damped
        for _ in range(MAX_RETRIES):
            trial = state.copy()
            trial[free] += solve_damped(information, damping * scale, free, gradient)
            at_trial = weigh(equations, trial, loss)
            gain = present.cost.sum() - at_trial.cost.sum()
            if gain > -min(enough, 1e-3) or not damped.any():
                break
            damping *= 8
        if gain > 0:
            state, present = trial, at_trial
            damping = max(damping / 4, 1e-7)
        if gain < enough * len(damped):
            break
    return state


def fit_clocks(equations: Equations, state: Floats, free: Bools) -> Floats:
    """Descend with the positions held."""
    return descend(equations, state, free & ~_is_position(free), squares)


def _is_position(free: Bools) -> Bools:
    """For each column of the state."""
    return np.arange(-free.shape[1], 0) < LEAD


def _node_totals(values: Floats, free: Bools) -> Floats:
    """For each free entry, the sum over its node.

    The damping must be the same along every axis, or a node could leap across its only link.
    """
    by_node = np.zeros(free.shape)
    by_node[free] = values
    totals: Floats = by_node.sum(axis=1)[np.nonzero(free)[0]]
    return totals

"""Clusters of weakly linked nodes that have tangled, so that no single move or mirror helps."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from coordinator.central.descent import descend, weigh
from coordinator.central.equations import LEAD, Equations, Model
from coordinator.central.modes import PLAUSIBLE, Preference
from coordinator.central.noise import cauchy, huber
from protocol.arrays import Floats, Ints

STRAINED_SIGMAS = 4.0
MAX_KNOTS, MAX_MEMBERS = 4, 30
FIRMLY_LINKED = 15  # neighbours; a knot may reach further than a single doubtful node
TRIES = 20


def untangle(model: Model, equations: Equations, graph: sparse.csr_array, state: Floats) -> Floats:
    """Start each knot again from random places, and keep what fits clearly better."""
    random, paths = np.random.default_rng(0), equations.select(equations.along)
    for members in _knots(model, paths, graph, state):
        moving = np.isin(np.arange(len(state)), members)
        own = equations.select(moving[equations.first] | moving[equations.second])
        free, liking = model.free & moving[:, None], Preference(model, paths, state)
        link_m = float(np.median(own.distance_m(state)[own.along]))
        trials = [state]
        for _ in range(TRIES):
            # One shift for all, so that they may leave together, and a smaller one for each.
            shift_m = random.normal(0, link_m, state.shape[1] + LEAD)
            trial = state.copy()
            moves_m = shift_m + random.normal(0, link_m / 2, trial[:, :LEAD].shape)
            trial[:, :LEAD] += free[:, :LEAD] * moves_m
            trials.append(descend(own, descend(own, trial, free, huber, 0.1), free, cauchy, 0.01))
        cost = [
            weigh(own, it, cauchy)[1].sum() + liking.outside(it[members, :LEAD]).sum()
            for it in trials
        ]
        if min(cost) < cost[0] - PLAUSIBLE:
            state = trials[int(np.argmin(cost))]
    return state


def _knots(model: Model, paths: Equations, graph: sparse.csr_array, state: Floats) -> list[Ints]:
    """Connected sets of weakly linked agents with a link that misses widely; the worst first."""
    count = len(model.nodes)
    strained = np.abs(paths.residual_m(state)) > STRAINED_SIGMAS * paths.sigma_m
    strain = np.bincount(np.r_[paths.first[strained], paths.second[strained]], minlength=count)
    near = (strain > 0) | (graph @ strain > 0)
    weak = np.flatnonzero(near & ~model.nodes.anchor & (graph.sum(axis=1) < FIRMLY_LINKED))
    if not len(weak):
        return []
    label = connected_components(graph[weak][:, weak], directed=False)[1]
    size, total = np.bincount(label), np.bincount(label, strain[weak])
    chosen = [k for k in np.argsort(-total) if total[k] and 1 < size[k] <= MAX_MEMBERS]
    return [weak[label == k] for k in chosen[:MAX_KNOTS]]

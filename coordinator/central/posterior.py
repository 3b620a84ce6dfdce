"""From a solution to estimates: covariances, and which positions can be believed."""

from dataclasses import dataclass

import numpy as np

from coordinator.central.equations import DELAY, LEAD, POSITION, Equations, Model
from coordinator.central.graph import adjacency, peeling_order
from coordinator.central.inverse import Inverse
from coordinator.central.modes import PLAUSIBLE, search, weakly_held
from coordinator.central.noise import information_root, outliers
from coordinator.central.place_prior import PlacePrior
from node.estimates import Status, blank_estimates
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import LIGHT_M_PER_S


@dataclass(frozen=True)
class Observability:
    """What the solver has learnt about which positions and clocks the links determine."""

    placed: Bools  # linked to an anchor, over any number of hops
    timed: Bools  # and to a master
    extent_m: float  # a position that is unsure by half of this says nothing
    loose: list[Ints]  # groups that can turn freely
    alternatives: list[tuple[Ints, Floats]]  # groups, and other places that fit as well


def estimates_of(model: Model, equations: Equations, state: Floats, seen: Observability) -> Records:
    jacobian = information_root(equations, state, model.free)
    covariance = Inverse(jacobian.T @ jacobian, model.free).covariances(jacobian)[:-1]
    estimates = blank_estimates(model.nodes)
    if equations.is_path.any():
        _fill_positions(estimates, model, equations, state, covariance[:, POSITION, POSITION], seen)
    if model.free[-1, DELAY]:
        known = model.free[:-1, DELAY] & seen.placed
        estimates["delay_m"][known] = (state[:-1, DELAY] + state[-1, DELAY])[known]
    _fill_clocks(estimates, model, state, covariance, seen.timed)
    return estimates


def _fill_clocks(
    estimates: Records, model: Model, state: Floats, covariance: Floats, timed: Bools
) -> None:
    offset_s, skew = model.offset_and_skew(state)
    clock = covariance[:, LEAD:DELAY, LEAD:DELAY] / LIGHT_M_PER_S**2
    # The offset is the clock's lead at reference time 0, far from its epoch if the stamps are.
    jacobian = np.c_[np.ones(len(skew)), offset_s - model.epoch_s]
    columns = {
        "offset_s": offset_s,
        "offset_variance_s2": np.einsum("ni,nij,nj->n", jacobian, clock, jacobian),
        "skew": skew,
        "skew_variance": clock[:, 1, 1],
    }
    for name, values in columns.items():
        estimates[name][timed] = values[timed]


def _fill_positions(
    estimates: Records,
    model: Model,
    equations: Equations,
    state: Floats,
    covariance_m2: Floats,
    seen: Observability,
) -> None:
    agent = seen.placed & ~model.nodes.anchor
    unlocated = agent & _undetermined(model, equations.paths(), state, covariance_m2, seen)
    alternative_m = _alternatives_m(model, equations, state, covariance_m2, seen)
    ambiguous = agent & ~unlocated & ~np.isnan(alternative_m[:, 0])
    position_m = state[:-1, POSITION].copy()
    if area_m := model.settings.area_m:
        position_m[unlocated, :2] = np.clip(position_m[unlocated, :2], area_m[:2], area_m[2:])
    estimates["status"][agent & ~unlocated] = Status.LOCATED
    estimates["status"][ambiguous] = Status.AMBIGUOUS
    estimates["alternative_m"][ambiguous] = alternative_m[ambiguous]
    estimates["position_m"][seen.placed] = position_m[seen.placed]
    estimates["covariance_m2"][seen.placed] = covariance_m2[seen.placed]


def _undetermined(
    model: Model, paths: Equations, state: Floats, covariance_m2: Floats, seen: Observability
) -> Bools:
    """The nodes whose place is too wide, can turn with a group, or rests on disputed links."""
    undetermined: Bools = np.linalg.eigvalsh(covariance_m2)[:, -1] > (seen.extent_m / 2) ** 2
    for members in seen.loose:
        undetermined[members] = True
    # A link that disagrees may be the right one, unless more links agree than the node needs.
    node, count = paths.directed[0], len(model.nodes)
    disagree = np.bincount(node, np.tile(outliers(paths, state), 2), count)
    agree = np.bincount(node, minlength=count) - disagree
    undetermined |= (disagree > 0) & (agree <= model.free[:-1, POSITION].sum(axis=1))
    return undetermined


def _alternatives_m(
    model: Model, equations: Equations, state: Floats, covariance_m2: Floats, seen: Observability
) -> Floats:
    """For each node, another place that fits about as well; NaN without one."""
    position_m, paths = state[:-1, POSITION], equations.paths()
    precision = np.linalg.pinv(covariance_m2, hermitian=True)

    def distinct(node: Ints, place_m: Floats) -> Bools:
        """Which of (M, C, D) places the node's covariance does not already cover."""
        apart_m = place_m - position_m[node, None]
        beyond: Bools = np.einsum("mci,mij,mcj->mc", apart_m, precision[node], apart_m) > PLAUSIBLE
        return beyond

    # A neighbour that is peeled away sooner would follow the node, so it cannot hold it.
    order = peeling_order(adjacency(paths, len(model.nodes)), model.nodes)
    node, peer = paths.directed
    used = weakly_held(model, paths, state, order[peer] >= order[node])
    modes = search(equations, state, model.unsurveyed, used, covariance_m2)
    cost = modes.cost + PlacePrior(model, paths, state).outside(modes.place_m)
    # The search weighs links otherwise, so its first mode is not quite the node's position.
    shifted_m = modes.place_m - modes.place_m[:, :1] + position_m[modes.node, None]
    excess = np.where(distinct(modes.node, shifted_m), cost - cost[:, :1], np.inf)
    rows = np.flatnonzero(excess.min(axis=1) < PLAUSIBLE)

    alternative_m = np.full(position_m.shape, np.nan)
    alternative_m[modes.node[rows]] = modes.place_m[rows, excess[rows].argmin(axis=1)]
    for members, place_m in seen.alternatives:
        moved = distinct(members, place_m[:, None])[:, 0]
        alternative_m[members[moved]] = place_m[moved]
    return alternative_m

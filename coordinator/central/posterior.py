"""From a solution to estimates: covariances, and which positions can be believed."""

from dataclasses import dataclass

import numpy as np

from coordinator.central.equations import DELAY, LEAD, RATE, Equations, Model
from coordinator.central.graph import adjacency, peel
from coordinator.central.inverse import Inverse
from coordinator.central.modes import PLAUSIBLE, search, weakly_held
from coordinator.central.noise import information_root, outliers
from coordinator.central.place_prior import PlacePrior
from node.estimates import Status, blank_estimates
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import LIGHT_M_PER_S


@dataclass(frozen=True)
class Observability:
    """What the solver learnt on its way about who is held fast."""

    placed: Bools  # linked to an anchor, over any number of hops
    timed: Bools  # and to a master
    extent_m: float  # a position that is unsure by half of this says nothing
    loose: list[Ints]  # groups that can turn freely
    alternatives: list[tuple[Ints, Floats]]  # groups, and other places that fit as well


def estimates_of(model: Model, equations: Equations, state: Floats, seen: Observability) -> Records:
    jacobian = information_root(equations, state, model.free)
    covariance = Inverse(jacobian.T @ jacobian, model.free).covariances(jacobian)[:-1]
    estimates = blank_estimates(model.nodes)
    if equations.along.any():
        _positions(estimates, model, equations, state, covariance[:, :LEAD, :LEAD], seen)
    if model.free[-1, DELAY]:
        known = model.free[:-1, DELAY] & seen.placed
        estimates["delay_m"][known] = (state[:-1, DELAY] + state[-1, DELAY])[known]
    offset_s, skew = model.offset_and_skew(state)
    clock = covariance[:, LEAD:DELAY, LEAD:DELAY] / LIGHT_M_PER_S**2
    # The offset is the clock's lead at reference time 0, far from its epoch if the stamps are.
    lever = np.c_[np.ones(len(skew)), offset_s - model.epoch_s]
    clocks = {
        "offset_s": offset_s,
        "offset_variance_s2": np.einsum("ni,nij,nj->n", lever, clock, lever),
        "skew": skew,
        "skew_variance": covariance[:, RATE, RATE] / LIGHT_M_PER_S**2,
    }
    for name, values in clocks.items():
        estimates[name][seen.timed] = values[seen.timed]
    return estimates


def _positions(
    estimates: Records,
    model: Model,
    equations: Equations,
    state: Floats,
    covariance_m2: Floats,
    seen: Observability,
) -> None:
    position_m, agent = state[:-1, :LEAD].copy(), seen.placed & ~model.nodes.anchor
    precision = np.linalg.pinv(covariance_m2, hermitian=True)

    def distinct(node: Ints, place_m: Floats) -> Bools:
        """Which of (M, C, D) places the node's covariance does not already cover."""
        apart_m = place_m - position_m[node, None]
        beyond: Bools = np.einsum("mci,mij,mcj->mc", apart_m, precision[node], apart_m) > PLAUSIBLE
        return beyond

    other_m = np.full(position_m.shape, np.nan)
    paths = equations.select(equations.along)
    turn, (node, peer) = peel(adjacency(paths, len(agent)), model.nodes), paths.directed
    used = weakly_held(model, paths, state, turn[peer] >= turn[node])
    modes = search(equations, state, model.unsurveyed, used, covariance_m2)
    cost = modes.cost + PlacePrior(model, paths, state).outside(modes.place_m)
    apart = distinct(
        modes.node, modes.place_m - modes.place_m[:, :1] + position_m[modes.node, None]
    )
    extra = np.where(apart, cost - cost[:, :1], np.inf)
    rows = np.flatnonzero(extra.min(axis=1) < PLAUSIBLE)
    other_m[modes.node[rows]] = modes.place_m[rows, extra[rows].argmin(axis=1)]
    for members, place_m in seen.alternatives:
        moved = distinct(members, place_m[:, None])[:, 0]
        other_m[members[moved]] = place_m[moved]

    lost = np.linalg.eigvalsh(covariance_m2)[:, -1] > (seen.extent_m / 2) ** 2
    for members in seen.loose:
        lost[members] = True
    # A link that disagrees may be the right one, unless more links agree than the node needs.
    outlier = np.tile(outliers(paths, state), 2)
    against, links = np.bincount(node, outlier, len(agent)), np.bincount(node, None, len(agent))
    lost |= (against > 0) & (links - against <= model.free[:-1, :LEAD].sum(axis=1))
    lost &= agent
    ambiguous = agent & ~lost & ~np.isnan(other_m[:, 0])
    if area_m := model.settings.area_m:
        position_m[lost, :2] = np.clip(position_m[lost, :2], area_m[:2], area_m[2:])
    estimates["status"][agent & ~lost] = Status.LOCATED
    estimates["status"][ambiguous] = Status.AMBIGUOUS
    estimates["alternative_m"][ambiguous] = other_m[ambiguous]
    estimates["position_m"][seen.placed] = position_m[seen.placed]
    estimates["covariance_m2"][seen.placed] = covariance_m2[seen.placed]

"""Other places where a node, or a group of nodes, would fit its links."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from coordinator.central.equations import LEAD, Equations, Model
from coordinator.central.graph import Group
from node.model.link_errors import loss, weights
from node.model.ranges import distance_and_direction
from protocol.arrays import Bools, Floats, Ints

PLAUSIBLE = 9.0  # a mode that costs this much more than the best is 90 times less likely
CONVEX_STEPS, SEARCH_STEPS = 6, 12
WELL_LINKED = 10
FLAT = 0.4  # hinges this much thinner than wide may be a mirror


def choose(cost: Floats, hint: Floats) -> Ints:
    """Along the last axis. Hints decide only among plausible modes."""
    plausible = cost < cost.min(axis=-1, keepdims=True) + PLAUSIBLE
    chosen: Ints = np.where(plausible, cost + hint, np.inf).argmin(axis=-1)
    return chosen


@dataclass(frozen=True)
class Modes:
    """C local minima for each of M nodes, with all other nodes held. The first is the present."""

    node: Ints  # (M,)
    place_m: Floats  # (M, C, D)
    lead_m: Floats  # (M, C) the change of the node's clock that goes with it
    cost: Floats  # (M, C)
    sigma_m: Floats  # (M, C) along the least certain axis

    @property
    def best_m(self) -> Floats:
        best_m: Floats = self.place_m[np.arange(len(self.node)), self.cost.argmin(axis=1)]
        return best_m


def search(
    equations: Equations,
    state: Floats,
    free: Bools,
    used: Bools,
    covariance_m2: Floats | None = None,
) -> Modes:
    """Robust Gauss-Newton from several points, on the `used` ones of the directed paths.

    With `covariance_m2`, neighbours count only as far as they are sure.
    """
    paths, position_m = equations.select(equations.along), state[:-1, :LEAD]
    rows, (node, peer) = np.flatnonzero(used) % len(paths), (end[used] for end in paths.directed)
    nodes, index = np.unique(node, return_inverse=True)
    total = _summation(index, len(nodes))
    length_m, peer_m = (paths.value_m - paths.linear @ state.ravel())[rows], position_m[peer]
    variance_m2, share = paths.sigma_m[rows] ** 2, paths.outlier_share[rows, None]
    if covariance_m2 is not None:
        unit = distance_and_direction((position_m[node] - peer_m).T)[1]
        variance_m2 = variance_m2 + np.einsum("ir,rij,jr->r", unit, covariance_m2[peer], unit)
    sigma_m = np.sqrt(variance_m2)[:, None]

    # The node's clock moves with it, as far as the clock's own equations allow.
    width, axes = state.shape[1], position_m.shape[1]
    columns, free = nodes * width + width + LEAD, free[nodes, : axes + 1]
    sign, (clock_information, clock_gradient) = np.zeros(len(rows)), np.zeros((2, len(nodes), 1))
    if free[:, -1].any():
        sign = paths.linear[rows, columns[index]] * free[index, -1]
        clocks = equations.select(~equations.along)
        clock_information = (clocks.sigma_m**-2 @ clocks.linear.power(2))[columns, None]
        clock_gradient = (clocks.residual_m(state) / clocks.sigma_m**2 @ clocks.linear)[
            columns, None
        ]

    place_m = _candidates(position_m[nodes], free[:, :-1], index, peer_m, np.abs(length_m))
    lead_m = np.zeros(place_m.shape[:2])
    for step in range(SEARCH_STEPS + 1):
        distance_m, unit = distance_and_direction((place_m[index] - peer_m[:, None]).T)
        residual_m = length_m[:, None] - distance_m.T - sign[:, None] * lead_m[index]
        z = residual_m / sigma_m
        if step == SEARCH_STEPS:
            break
        # Huber's weights first, so that a far start is not deaf to most links.
        weight = 1 / np.maximum(np.abs(z), 1) if step < CONVEX_STEPS else weights(z, share)[0]
        weight = weight / sigma_m**2
        jacobian = np.dstack([unit.T, sign[:, None] + 0 * z]) * free[index, None]
        weighted = jacobian * weight[..., None]
        information = _sum(total, weighted[..., None] * jacobian[..., None, :])
        gradient = _sum(total, weighted * residual_m[..., None])
        information[..., -1, -1] += clock_information
        gradient[..., -1] += (clock_gradient - clock_information * lead_m) * free[:, -1:]
        damping = np.where(free[:, None], 0.01, 1) * _sum(total, weight)[..., None] + 1e-30
        information += np.eye(axes + 1) * damping[..., None]
        move_m = np.linalg.solve(information, gradient[..., None])[..., 0]
        move_m[:, 0] *= step >= CONVEX_STEPS
        place_m, lead_m = place_m + move_m[..., :-1], lead_m + move_m[..., -1]
    cost = _sum(total, 2 * loss(z, share)) + lead_m * (
        clock_information * lead_m - 2 * clock_gradient
    )
    least = np.linalg.eigvalsh(information[..., :-1, :-1])[..., 0]
    return Modes(nodes, place_m, lead_m, cost, least**-0.5)


def weakly_held(model: Model, paths: Equations, state: Floats, used: Bools) -> Bools:
    """Of the `used` directed paths, those of agents that may have another mode.

    They have few neighbours, neighbours near one line or plane, or links that fit badly.
    """
    count, free, (node, peer) = len(model.nodes), model.unsurveyed[:-1, :LEAD], paths.directed
    rows, own = np.flatnonzero(used) % len(paths), node[used]
    links = np.bincount(own, minlength=count)
    flatness_m = _principal_axes(free, own, state[peer[used], :LEAD])[1][:, 0]
    flat = flatness_m * links < 3 * np.bincount(own, paths.sigma_m[rows], count)
    cost = 2 * loss(paths.residual_m(state) / paths.sigma_m, paths.outlier_share)
    badly = np.bincount(own, cost[rows], count) > 1.5 * links
    weak: Bools = ((links < WELL_LINKED) | flat | badly) & free[:, 0]
    return used & weak[node]


def mirrored(model: Model, state: Floats, group: Group) -> Floats | None:
    """The state with a group flipped over its hinges, if they lie near one line or plane."""
    free = np.atleast_2d(model.unsurveyed[group.members, :LEAD].any(axis=0))
    index = np.zeros(len(group.hinges), np.int64)
    (middle_m,), (spread_m,), (frame,) = _principal_axes(free, index, state[group.hinges, :LEAD])
    if spread_m[0] > FLAT * spread_m[free.sum() - 1]:
        return None
    flipped, normal, members = state.copy(), frame[:, 0], group.members
    flipped[members, :LEAD] -= 2 * np.outer((state[members, :LEAD] - middle_m) @ normal, normal)
    return np.where(model.free, flipped, state)


def _candidates(
    own_m: Floats, free: Bools, index: Ints, peer_m: Floats, length_m: Floats
) -> Floats:
    """The node's place, its mirror image, and points all round the middle of its neighbours."""
    middle_m, _, frame = _principal_axes(free, index, peer_m)
    normal = frame[:, :, 0]
    mirrored_m = own_m - 2 * normal * np.sum((own_m - middle_m) * normal, axis=1, keepdims=True)
    radius_m = np.sqrt(np.sum((own_m - middle_m) ** 2, axis=1))
    radius_m = np.maximum(radius_m, np.bincount(index, length_m) / np.bincount(index) / 2)
    spokes_m = frame.transpose(0, 2, 1) * radius_m[:, None, None]
    around_m = middle_m[:, None] + np.concatenate([spokes_m, -spokes_m, 0 * spokes_m[:, :1]], 1)
    places_m = np.concatenate([own_m[:, None], mirrored_m[:, None], around_m], axis=1)
    return np.where(free[:, None], places_m, own_m[:, None])


def _principal_axes(free: Bools, index: Ints, point_m: Floats) -> tuple[Floats, Floats, Floats]:
    """For each set of points. Axes that are not `free` come last."""
    mean = _summation(index, len(free))
    mean = sparse.diags_array(1 / np.maximum(mean.sum(axis=1), 1)) @ mean
    middle_m = _sum(mean, point_m)
    apart_m = (point_m - middle_m[index]) * free[index]
    scatter_m2 = _sum(mean, apart_m[:, :, None] * apart_m[:, None])
    wide_m2 = 1 + 2 * np.trace(scatter_m2, axis1=1, axis2=2)[:, None, None]
    values, frame = np.linalg.eigh(scatter_m2 + wide_m2 * np.eye(free.shape[1]) * ~free[:, None])
    return middle_m, np.sqrt(np.abs(values)), frame


def _summation(index: Ints, count: int) -> sparse.csr_array:
    entries = np.ones(len(index)), (index, np.arange(len(index)))
    return sparse.csr_array(entries, (count, len(index)))


def _sum(total: sparse.csr_array, values: Floats) -> Floats:
    flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
    summed: Floats = (total @ flat).reshape(total.shape[0], *values.shape[1:])
    return summed

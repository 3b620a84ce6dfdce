"""Other places where a node, or a group of nodes, would fit its links."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from coordinator.central.equations import LEAD, POSITION, Equations, Model
from coordinator.central.graph import Group
from node.model.link_errors import loss, weights
from node.model.ranges import distance_and_direction
from protocol.arrays import Bools, Floats, Ints

PLAUSIBLE = 9.0  # a mode that costs this much more than the best is 90 times less likely
SEARCH_STEPS = 12
HUBER_STEPS = 6  # the first of those, so that most links count even at a far start
WELL_LINKED = 10  # a node with fewer links may have another mode
FLAT = 0.4  # hinges this much thinner than wide may be a mirror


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
    paths, position_m = equations.paths(), state[:-1, POSITION]
    rows = np.flatnonzero(used) % len(paths)
    node, peer = (end[used] for end in paths.directed)
    nodes, index = np.unique(node, return_inverse=True)
    total = _summation(index, len(nodes))
    range_m, peer_m = paths.range_m(state)[rows], position_m[peer]
    variance_m2, share = paths.sigma_m[rows] ** 2, paths.outlier_share[rows, None]
    if covariance_m2 is not None:
        unit = distance_and_direction((position_m[node] - peer_m).T)[1]
        variance_m2 = variance_m2 + np.einsum("ir,rij,jr->r", unit, covariance_m2[peer], unit)
    sigma_m = np.sqrt(variance_m2)[:, None]

    # The unknowns are a node's position and the change of its clock. That moves with it, as far
    # as the clock's own equations allow.
    free = free[nodes, : LEAD + 1]
    sign = np.zeros(len(rows))  # of the clock in each path
    clock_information, clock_gradient = np.zeros((2, len(nodes), 1))
    if free[:, -1].any():
        columns = (nodes + 1) * state.shape[1] + LEAD
        sign = paths.linear[rows, columns[index]] * free[index, -1]
        clock_information, clock_gradient = _clock_terms(equations.without_paths(), state, columns)

    def linearise(place_m: Floats, lead_m: Floats) -> tuple[Floats, Floats]:
        distance_m, unit = distance_and_direction((place_m[index] - peer_m[:, None]).T)
        return range_m[:, None] - distance_m.T - sign[:, None] * lead_m[index], unit.T

    place_m = _candidates(position_m[nodes], free[:, :-1], index, peer_m, np.abs(range_m))
    lead_m = np.zeros(place_m.shape[:2])
    for step in range(SEARCH_STEPS):
        residual_m, unit = linearise(place_m, lead_m)
        z = residual_m / sigma_m
        weight = 1 / np.maximum(np.abs(z), 1) if step < HUBER_STEPS else weights(z, share)[0]
        weight = weight / sigma_m**2
        # (Jᵀ W J + damping) Δ = Jᵀ W r
        jacobian = np.dstack([unit, np.broadcast_to(sign[:, None], z.shape)]) * free[index, None]
        weighted = jacobian * weight[..., None]
        information = _sum(total, weighted[..., None] * jacobian[..., None, :])
        gradient = _sum(total, weighted * residual_m[..., None])
        information[..., -1, -1] += clock_information
        gradient[..., -1] += (clock_gradient - clock_information * lead_m) * free[:, -1:]
        damping = np.where(free[:, None], 0.01, 1) * _sum(total, weight)[..., None] + 1e-30
        information += np.eye(free.shape[1]) * damping[..., None]
        move_m = np.linalg.solve(information, gradient[..., None])[..., 0]
        move_m[:, 0] *= step >= HUBER_STEPS  # the present place must stay in its own minimum
        place_m, lead_m = place_m + move_m[..., :-1], lead_m + move_m[..., -1]

    z = linearise(place_m, lead_m)[0] / sigma_m
    clock_cost = lead_m * (clock_information * lead_m - 2 * clock_gradient)
    cost = _sum(total, 2 * loss(z, share)) + clock_cost
    least_information = np.linalg.eigvalsh(information[..., :-1, :-1])[..., 0]
    return Modes(nodes, place_m, lead_m, cost, least_information**-0.5)


def _clock_terms(linear: Equations, state: Floats, columns: Ints) -> tuple[Floats, Floats]:
    """(M, 1) Jᵀ W J and Jᵀ W r of the `linear` equations, for each column on its own."""
    information = linear.sigma_m**-2 @ linear.linear.power(2)
    gradient = linear.residual_m(state) / linear.sigma_m**2 @ linear.linear
    return information[columns, None], gradient[columns, None]


def weakly_held(model: Model, paths: Equations, state: Floats, used: Bools) -> Bools:
    """Of the `used` directed paths, those of agents that may have another mode.

    They have few neighbours, neighbours near one line or plane, or links that fit badly.
    """
    count, free = len(model.nodes), model.unsurveyed[:-1, POSITION]
    node, peer = paths.directed
    rows, own = np.flatnonzero(used) % len(paths), node[used]
    links = np.bincount(own, minlength=count)
    _, spread_m, _ = _principal_axes(free, own, state[peer[used], POSITION])
    flat = spread_m[:, 0] * links < 3 * np.bincount(own, paths.sigma_m[rows], count)
    cost = 2 * loss(paths.residual_m(state) / paths.sigma_m, paths.outlier_share)
    misfit = np.bincount(own, cost[rows], count) > 1.5 * links
    weak: Bools = ((links < WELL_LINKED) | flat | misfit) & free[:, 0]
    return used & weak[node]


def mirrored(model: Model, state: Floats, group: Group) -> Floats | None:
    """The state with a group flipped over its hinges, if they lie near one line or plane."""
    free = np.atleast_2d(model.unsurveyed[group.members, POSITION].any(axis=0))
    index = np.zeros(len(group.hinges), np.int64)
    (middle_m,), (spread_m,), (frame,) = _principal_axes(free, index, state[group.hinges, POSITION])
    if spread_m[0] > FLAT * spread_m[free.sum() - 1]:
        return None
    flipped, normal, members = state.copy(), frame[:, 0], group.members
    height_m = (state[members, POSITION] - middle_m) @ normal
    flipped[members, POSITION] -= 2 * np.outer(height_m, normal)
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
    along_axes_m = frame.transpose(0, 2, 1) * radius_m[:, None, None]
    middle_m = middle_m[:, None]
    around_m = [middle_m + along_axes_m, middle_m - along_axes_m, middle_m]
    places_m = np.concatenate([own_m[:, None], mirrored_m[:, None], *around_m], axis=1)
    return np.where(free[:, None], places_m, own_m[:, None])


def _principal_axes(free: Bools, index: Ints, point_m: Floats) -> tuple[Floats, Floats, Floats]:
    """Each set of points' middle, and its sigmas along its axes, and those as columns.

    The thinnest comes first, and those that are not `free` last.
    """
    mean = _summation(index, len(free))
    mean = sparse.diags_array(1 / np.maximum(mean.sum(axis=1), 1)) @ mean
    middle_m = _sum(mean, point_m)
    apart_m = (point_m - middle_m[index]) * free[index]
    scatter_m2 = _sum(mean, apart_m[:, :, None] * apart_m[:, None])
    wide_m2 = 1 + 2 * np.trace(scatter_m2, axis1=1, axis2=2)[:, None, None]
    values, frame = np.linalg.eigh(scatter_m2 + wide_m2 * np.eye(free.shape[1]) * ~free[:, None])
    return middle_m, np.sqrt(np.abs(values)), frame


def _summation(index: Ints, count: int) -> sparse.csr_array:
    """The matrix that sums rows by their `index`."""
    entries = np.ones(len(index)), (index, np.arange(len(index)))
    return sparse.csr_array(entries, (count, len(index)))


def _sum(total: sparse.csr_array, values: Floats) -> Floats:
    flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
    summed: Floats = (total @ flat).reshape(total.shape[0], *values.shape[1:])
    return summed

"""Observations, linearised at the beliefs of their two ends.

    value = spatial × (distance + both antenna delays) + sign × (offset − the peer's) + noise

A range is spatial, a packet of known flight has a sign, and a pseudorange is both. A TDoA
arrival is a range plus a bias that it shares with its group, such as a blink's unknown send time.
"""

from dataclasses import dataclass

import numpy as np

from node.estimators.multimode.simulated_errors import signs
from node.model.ranges import NEAREST_M
from node.model.state import Layout
from node.tracking.algebra import dot, quadratic, trace
from node.tracking.beliefs import Beliefs
from node.tracking.link_table import node_key
from node.tracking.observations import has_range
from node.tracking.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import PS_PER_S


@dataclass(frozen=True)
class Equations:
    """E of them, sorted by node."""

    source: Ints  # the row in the observations
    node: Ints
    spatial: Bools
    clocked: Bools
    distance_m: Floats
    residual_m: Floats
    jacobian: Floats  # (E, S) against the node's own state
    peer_variance_m2: Floats  # that the peer's own covariance adds
    curvature_m2: Floats  # that the variance across the link adds, to second order
    peer_errors_m: Floats  # (E, K) what the peer's simulated errors add to the predicted value
    draws: Floats  # (E, K) simulated noise, in sigmas
    group: Ints  # of arrivals, numbered from 1; else 0

    def group_share(self, weight: Floats) -> Floats:
        """Of each arrival in the estimate of its group's bias; 0 for other equations."""
        if not self.group.any():
            return np.zeros(len(weight))
        return np.asarray((self.group > 0) * weight / np.bincount(self.group, weight)[self.group])

    def unbiased(self, values: Floats, group_share: Floats) -> Floats:
        """(E, …) less each group's weighted mean, which eliminates its bias exactly."""
        if not self.group.any():
            return values
        means = np.zeros((self.group.max() + 1, *values.shape[1:]))
        np.add.at(means, self.group, (values.T * group_share).T)
        return np.asarray(values - means[self.group])


def linearise(
    layout: Layout,
    own: Beliefs,
    peers: Beliefs,
    observations: Records,
    ranges: Bools,
    packets: Bools,
    speed: float,
) -> Equations:
    """An equation for each of the observations' chosen `ranges`, and each of their `packets`."""
    source, is_packet = np.nonzero(np.array([ranges, packets]).T)
    rows, clocked = observations.take(source), is_packet > 0
    node, peer, position = rows["node"], rows["peer"], layout.position
    spatial = ~clocked | ~has_range(rows)

    # Both ends are carried to the instant of the measurement.
    after_s, peer_after_s = rows["after_s"], rows["peer_after_s"]
    if layout.clocked:
        after_s = np.where(clocked, (rows["own_ps"] - own.at_ps[node]) / PS_PER_S, after_s)
        peer_after_ps = rows["peer_ps"] - peers.at_ps[peer]
        peer_after_s = np.where(clocked, peer_after_ps / PS_PER_S, peer_after_s)
    state, peer_state = own.mean.take(node, 0), peers.mean.take(peer, 0)
    values = layout.values_after(state, after_s)
    peer_values = layout.values_after(peer_state, peer_after_s)
    apart = values - peer_values
    distance_m = np.sqrt(dot(apart[:, position], apart[:, position])) + NEAREST_M
    direction = apart[:, position] / distance_m[:, None]

    # The gradients are against the values at that instant: position, offset and delay.
    measured_m, predicted_m = rows["range_m"], distance_m * spatial
    gradient = np.zeros(values.shape)
    gradient[:, position] = direction * spatial[:, None]
    if layout.clocked:
        sign = gradient[:, layout.offset] = rows["sign"] * clocked
        lag_ps = (rows["own_ps"] - own.origin_ps[node]) - (rows["peer_ps"] - peers.origin_ps[peer])
        # A packet's flight is the range, and what the ends have moved apart since that was taken.
        range_rate = dot(direction, (state - peer_state)[:, layout.velocity])
        located = own.located[node] & peers.located[peer]
        moved_m = range_rate * (after_s - rows["after_s"]) * located
        flight_m = np.where(spatial, 0.0, measured_m + moved_m)
        measured_m = np.where(clocked, sign * (speed / PS_PER_S) * lag_ps - flight_m, measured_m)
        predicted_m += sign * apart[:, layout.offset]
    peer_gradient, group = -gradient, rows["group"]
    if group.any():
        group = (group > 0) * (1 + np.unique(node_key(node, group), return_inverse=True)[1])
        if layout.clocked:
            peer_gradient[group > 0, layout.offset] = 1  # the peer's clock timed the arrival
    if layout.calibrate:
        gradient[:, layout.delay] = peer_gradient[:, layout.delay] = spatial
        predicted_m += spatial * (values + peer_values)[:, layout.delay]
    rate_gradient = gradient[:, : layout.walks] * after_s[:, None]

    of_values = slice(layout.values)
    peer_covariance = peers.covariance[:, of_values, of_values].take(peer, 0)
    peer_errors = peers.errors[:, :, of_values].take(peer, 0)
    both_m2 = own.covariance[:, position, position].take(node, 0)
    both_m2 += peer_covariance[:, position, position]
    across_m2 = abs(trace(both_m2) - quadratic(both_m2, direction))
    measurement_key = rows["link"] + ((2 * rows["serial"] + is_packet) << 32)
    return Equations(
        source=source,
        node=node,
        spatial=spatial,
        clocked=clocked,
        distance_m=distance_m,
        residual_m=measured_m - predicted_m,
        jacobian=np.concatenate([gradient, rate_gradient], axis=1),
        peer_variance_m2=quadratic(peer_covariance, peer_gradient),
        curvature_m2=spatial * across_m2**2 / (2 * (distance_m**2 + across_m2)),
        peer_errors_m=np.einsum("ekv,ev->ek", peer_errors, peer_gradient),
        draws=link_draws(measurement_key, TUNING.samples),
        group=group,
    )


def link_draws(keys: Ints, samples: int) -> Floats:
    """(E, K) draws of ±1 that depend on the keys alone, so that both ends of a link agree."""
    return signs(keys, -(-samples // 8)).reshape(-1, len(keys))[:samples].T

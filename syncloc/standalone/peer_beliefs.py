"""A peer's belief, written into a row of the tracker: in our coordinates, and at our instant."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from node.model.state import Layout
from node.tracking.algebra import diagonal
from node.tracking.beliefs import Beliefs
from node.tracking.tracker import Tracker
from node.tracking.tuning import TUNING
from protocol.arrays import Floats, Ints
from protocol.instants import PS_PER_S


class PeerBelief(NamedTuple):
    beliefs: Beliefs  # of one node
    layout: Layout  # of the peer's state, which may have other parts than ours
    shift_m: Floats  # its origin, from ours
    speed_sigma_m_per_s: float
    age_s: float  # at the tracker's instant


def set_position(tracker: Tracker, row: int, peer: PeerBelief, random: np.random.Generator) -> None:
    ours, theirs, rows = tracker.beliefs, peer.beliefs, np.array([row])
    position, velocity = tracker.layout.position, tracker.layout.velocity
    velocity_m_per_s = theirs.mean[0, peer.layout.velocity]
    moved_m = peer.shift_m + velocity_m_per_s * peer.age_s
    ours.make_exact(rows, np.r_[position, velocity])
    ours.mean[row, position] = theirs.mean[0, position] + moved_m
    ours.mean[row, velocity] = velocity_m_per_s
    ours.modes[row] = theirs.modes[0]
    ours.alternative_m[row] = theirs.alternative_m[0] + peer.shift_m
    ours.covariance[row, position, position] = theirs.covariance[0, position, position]
    ours.errors[row, :, position] = theirs.errors[0, :, position]
    # σ² = (σ of the speed × t)² + q t³ / 3, along the axes that are not surveyed
    growth_m2 = (peer.speed_sigma_m_per_s * peer.age_s) ** 2
    growth_m2 += TUNING.motion_density * abs(peer.age_s) ** 3 / 3
    free = diagonal(theirs.covariance)[0, position] > 0
    ours.widen(rows, np.r_[position], np.diag(free * growth_m2**0.5)[None], random)
    tracker.tracks.misfit[row] = 0


def set_clock(tracker: Tracker, row: int, peer: PeerBelief, wrap_ps: Fraction | None) -> None:
    ours, theirs = tracker.beliefs, peer.beliefs
    offset, rate, their_offset = tracker.layout.offset, tracker.layout.rate, peer.layout.offset
    at_ps, reference_ps = theirs.at_ps, theirs.at_ps - theirs.origin_ps
    if wrap_ps:
        # Each host has counted the wraps of the radios' counters from its own start.
        at_ps = _nearest(at_ps, ours.at_ps[[row]] - round(peer.age_s * PS_PER_S), wrap_ps)
        if ours.has_clock[best := ours.hops.argmin()]:
            our_reference_ps = ours.at_ps[[best]] - ours.origin_ps[[best]]
            reference_ps = _nearest(reference_ps, our_reference_ps, wrap_ps)
    ours.make_exact(np.array([row]), np.array([offset, rate]))
    ours.at_ps[row], ours.origin_ps[row] = at_ps[0], (at_ps - reference_ps)[0]
    ours.mean[row, offset], ours.mean[row, rate] = 0, theirs.mean[0, peer.layout.rate]
    ours.covariance[row, offset, offset] = theirs.covariance[0, their_offset, their_offset]
    ours.errors[row, :, offset] = theirs.errors[0, :, their_offset]
    ours.hops[row], tracker.clocks.misses[row] = theirs.hops[0], 0


def _nearest(instant_ps: Ints, near_ps: Ints, wrap_ps: Fraction) -> Ints:
    """Moved by whole wraps. Arrays, since these integers overflow by design."""
    apart_ps = int((near_ps - instant_ps)[0])
    return near_ps - round(apart_ps - round(apart_ps / wrap_ps) * wrap_ps)

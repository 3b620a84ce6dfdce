"""Between a row of the tracker and a frame's belief: in our coordinates, and at our instant."""

from dataclasses import fields, replace
from fractions import Fraction

import numpy as np

from node.continuous.beacons import BELIEF, BeaconFormat
from node.continuous.belief_codec import BeliefCodec
from node.model.state import Layout
from node.settings import Settings
from node.tracking.beliefs import NO_CLOCK, Beliefs
from node.tracking.tracker import Tracker
from node.tracking.tuning import TUNING
from protocol.arrays import Floats, Ints
from protocol.instants import PS_PER_S
from protocol.peer_frames import Belief


class RecordFormat:
    """That of a running node's beacon, for one kind of sender."""

    def __init__(self, settings: Settings, clocked: bool, calibrate: bool) -> None:
        self.layout = Layout(settings.dimensions, clocked, calibrate)
        self._format = BeaconFormat(replace(settings, calibrate=calibrate), ranging=not clocked)
        self._codec = BeliefCodec(self.layout, self._format.belief)

    def encode(self, one: Beliefs) -> bytes:
        return self._codec.encode(one).tobytes()

    def decode(self, record: bytes) -> Beliefs:
        self._format.check({BELIEF: record})
        return self._codec.decode(np.frombuffer(record, self._format.belief))


def one_of(beliefs: Beliefs, row: int) -> Beliefs:
    """A copy."""
    return Beliefs(*(getattr(beliefs, it.name)[[row]] for it in fields(beliefs)))


def root_of(covariance: Floats) -> Floats:
    """The symmetric one, which changes smoothly with the covariance."""
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray(axes * np.sqrt(variances.clip(0)) @ axes.T)


def set_position(
    tracker: Tracker,
    row: int,
    told: Beliefs,
    layout: Layout,
    belief: Belief,
    shift_m: Floats,
    age_s: float,
    random: np.random.Generator,
) -> None:
    """`told` is in the sender's `layout`, and held `age_s` before the tracker's instant."""
    beliefs, position, velocity = tracker.beliefs, layout.position, tracker.layout.velocity
    states, rows = np.arange(tracker.layout.size), np.array([row])
    beliefs.forget(rows, np.r_[states[position], states[velocity]])
    moved_m = shift_m + told.mean[0, layout.velocity] * age_s
    beliefs.mean[row, position] = told.mean[0, position] + moved_m
    beliefs.mean[row, velocity] = told.mean[0, layout.velocity]
    beliefs.alternative_m[row], beliefs.modes[row] = told.alternative_m[0] + shift_m, told.modes[0]
    beliefs.covariance[row, position, position] = told.covariance[0, position, position]
    beliefs.errors[row, :, position] = told.errors[0, :, position]
    # σ² = (σ of the speed × t)² + q t³ / 3, along the axes that are not surveyed
    growth_m2 = (belief.speed_sigma_m_per_s * age_s) ** 2
    growth_m2 += TUNING.motion_density * abs(age_s) ** 3 / 3
    free = np.diagonal(told.covariance[0])[position] > 0
    beliefs.widen(rows, states[position], np.diag(free * growth_m2**0.5)[None], random)
    tracker.tracks.misfit[row] = 0


def set_clock(
    tracker: Tracker,
    row: int,
    told: Beliefs,
    layout: Layout,
    age_s: float,
    wrap_ps: Fraction | None,
) -> None:
    """Each host has counted the wraps of the radios' counters from its own start."""
    beliefs, own = tracker.beliefs, tracker.layout
    at_ps, reference_ps = told.at_ps, told.at_ps - told.origin_ps
    if wrap_ps:
        at_ps = _nearest(at_ps, beliefs.at_ps[[row]] - round(age_s * PS_PER_S), wrap_ps)
        if beliefs.hops[best := beliefs.hops.argmin()] < NO_CLOCK:
            ours_ps = beliefs.at_ps[[best]] - beliefs.origin_ps[[best]]
            reference_ps = _nearest(reference_ps, ours_ps, wrap_ps)
    beliefs.forget(np.array([row]), np.array([own.offset, own.rate]))
    beliefs.at_ps[row], beliefs.origin_ps[row] = at_ps[0], (at_ps - reference_ps)[0]
    beliefs.mean[row, [own.offset, own.rate]] = 0, told.mean[0, layout.rate]
    offset_m2 = told.covariance[0, layout.offset, layout.offset]
    beliefs.covariance[row, own.offset, own.offset] = offset_m2
    beliefs.errors[row, :, own.offset] = told.errors[0, :, layout.offset]
    beliefs.hops[row], tracker.clocks.strikes[row] = told.hops[0], 0


def _nearest(instant_ps: Ints, near_ps: Ints, wrap_ps: Fraction) -> Ints:
    """Moved by whole wraps. Arrays, since these integers overflow by design."""
    apart_ps = int((near_ps - instant_ps)[0])
    return near_ps - round(apart_ps - round(apart_ps / wrap_ps) * wrap_ps)

"""A tracker's beliefs as its users get them: NaN stands for what a node does not know."""

from dataclasses import dataclass

import numpy as np

from node.tracking.tracker import Tracker
from protocol.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Estimates:
    """Of n nodes."""

    modes: Ints
    has_position: Bools  # if only a guess
    position_m: Floats
    velocity_m_per_s: Floats
    alternative_m: Floats
    delay_m: Floats
    has_clock: Bools
    skew: Floats
    covariance: Floats  # (n, S, S) of the whole state, without NaN


def estimates_of(tracker: Tracker, rows: Ints | slice = slice(None)) -> Estimates:
    beliefs, layout = tracker.beliefs, tracker.layout
    mean, modes = beliefs.mean[rows], tracker.for_neighbours(beliefs).modes[rows]
    covariance = beliefs.error_covariance(rows)
    # A guess on a ring may be anywhere on it, however sure its linearised filter is.
    ring_m2 = (tracker.tracks.ring_m2 * beliefs.guessing)[rows]
    covariance[:, :2, :2] += ring_m2[:, None, None] * np.eye(2) / 2
    has_position = tracker.nodes.anchor[rows] | (covariance[:, 0, 0] > 0)
    # One bad packet stops the neighbours from following a clock, but not its own user.
    has_clock, rate = beliefs.has_clock[rows] & layout.clocked, mean[:, layout.rate]
    return Estimates(
        modes=modes,
        has_position=has_position,
        position_m=np.where(has_position[:, None], mean[:, layout.position], np.nan),
        velocity_m_per_s=np.where(modes[:, None] > 0, mean[:, layout.velocity], np.nan),
        alternative_m=np.where(modes[:, None] > 1, beliefs.alternative_m[rows], np.nan),
        delay_m=mean[:, layout.delay] if layout.calibrate else np.full(len(mean), np.nan),
        has_clock=has_clock,
        skew=np.where(has_clock, rate / (tracker.speed - rate), np.nan),
        covariance=covariance,
    )

"""How good the clocks were, without any truth: how well they predict stamps not yet seen."""

import math
from collections import Counter

import numpy as np

from node.tracking.tracker import Tracker
from protocol.arrays import Floats
from protocol.instants import PS_PER_S
from syncloc.inputs.recordings.blocks import Block
from syncloc.tracking.lasting_errors.sensitivity import DELAY, SCALE
from syncloc.tracking.timebase import wrapped_to_int64

BINS_PER_E = 200  # the median miss is right to half a percent


class StampScore:
    """The miss in predicting each poll's receive stamp from the earlier beliefs of its two ends."""

    def __init__(self) -> None:
        self._bins = Counter[int]()  # a histogram of the misses' logarithms

    def add(self, tracker: Tracker, rows: Block, calibration: Floats) -> None:
        """`calibration` is the common delay and scale error."""
        beliefs, layout = tracker.beliefs, tracker.layout
        ready = beliefs.has_clock & beliefs.placed
        known = ready[rows.sender] & ready[rows.receiver] & (rows.blink == 0)
        ends = np.array([rows.sender, rows.receiver])[:, known]
        stamps_ps = wrapped_to_int64(rows.stamps_ps[known, :2]).T
        sent_ps, received_ps = tracker.clocks.reference_ps(beliefs, ends, stamps_ps)
        sender, receiver = beliefs.mean[ends]
        flight_m = np.linalg.norm((sender - receiver)[:, layout.position], axis=1)
        if layout.calibrate:
            flight_m += calibration[DELAY] + calibration[SCALE] * flight_m
            flight_m += (sender + receiver)[:, layout.delay]
        miss_ps = abs(received_ps - sent_ps - flight_m * (PS_PER_S / tracker.speed))
        self._bins.update(np.rint(BINS_PER_E * np.log(miss_ps.clip(1))).astype(int).tolist())

    def median_s(self) -> float | None:
        left = self._bins.total() / 2
        for at in sorted(self._bins):
            left -= self._bins[at]
            if left <= 0:
                return math.exp(at / BINS_PER_E) / PS_PER_S
        return None

"""Clocks in the filter: their exact origins, their start from a neighbour, and their steps.

local = reference + origin + (offset + rate × (reference − at)) / speed, where `at_ps` is the
reference instant of the filter. Only the integers are large, so floats lose nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from coordinator.result import Clock
from protocol.arrays import Floats
from protocol.instants import LIGHT_M_PER_S, PPM, PS_PER_S, to_ps
from syncloc.inputs.recordings.options import CRYSTAL_SKEW_PPM, Options
from syncloc.inputs.tables.notes import Notes
from syncloc.tracking.belief import Surprise
from syncloc.tracking.fleet import Fleet
from syncloc.tracking.links import Observation
from syncloc.tracking.noise import Scatter, Wander

WANDER_PPM = (0.003, 1e-5, 10.0)  # of a skew in 1 s: the first guess, the least and the most
VAGUE_SIGMAS = 300.0  # a clock starts this uncertain, in units of the noise
REFERENCE_WAIT_S = 1.0  # for the clock that should be the reference
AGREEING_S = 0.01  # both stamps of a packet name the same instant, unless a clock has stepped
STRIKES = 4
COARSER = 4.0
STEP_S = {True: 1e-8, False: 1e-6}  # the least miss that is a step, with a known flight or without


class Timed(NamedTuple):
    """A packet's stamps as reference time after `at_ps`."""

    sent_s: float
    received_s: float


class Clocks:
    def __init__(self, fleet: Fleet, options: Options, notes: Notes) -> None:
        self._fleet, self._belief, self._notes = fleet, fleet.belief, notes
        self.speed = options.speed or LIGHT_M_PER_S
        self.offset_sigma_s = options.offset_sigma
        skew_ppm = CRYSTAL_SKEW_PPM if options.skew_sigma is None else options.skew_sigma
        self.skew_sigma = skew_ppm * PPM
        densities = [(ppm * PPM * self.speed) ** 2 for ppm in WANDER_PPM]
        self.wander = Wander(1, densities, by_size=False)
        self.scatter = Scatter(options.sigma)  # of a clock difference
        self._assumed_m2 = self.scatter.variance_m2
        self.at_ps: int | None = None
        self._states = slice(self._belief.offset, self._belief.rate + 1)

    def after_s(self, number: int, stamp_ps: int) -> float:
        """When a started clock showed this stamp, in reference time after `at_ps`."""
        origin_ps = self._fleet.nodes[number].origin_ps
        assert origin_ps is not None and self.at_ps is not None
        offset_s = self._belief.mean.item(number, self._belief.offset) / self.speed
        local_s = (stamp_ps - origin_ps - self.at_ps) / PS_PER_S
        return (local_s - offset_s) / (1 + self.skew(number))

    def skew(self, number: int) -> float:
        return self._belief.mean.item(number, self._belief.rate) / self.speed

    def skew_across(self, it: Observation, peer: int, noise_m2: float) -> float:
        """Of the end that is not `peer`: what the link's rate says, weighed against the prior."""
        skew = (1 + self.skew(peer)) * (1 + it.rate) ** (1 if peer == it.sender else -1) - 1
        prior_m2 = (self.skew_sigma * self.speed * it.span_s) ** 2
        return skew * prior_m2 / (prior_m2 + 2 * noise_m2)

    def timed(self, it: Observation) -> Timed | None:
        """None until both clocks have started."""
        nodes, packet = self._fleet.nodes, it.packet
        if not packet or None in (nodes[it.sender].origin_ps, nodes[it.receiver].origin_ps):
            return None
        return Timed(self.after_s(it.sender, packet.tx_ps), self.after_s(it.receiver, packet.rx_ps))

    def advance(self, observations: list[Observation], elapsed_s: float) -> float:
        """Move `at_ps` to the latest packet, and return by how much. The filter must follow."""
        if self.at_ps is None:
            return 0.0
        for timed in filter(None, map(self.timed, reversed(observations))):
            if abs(timed.received_s - timed.sent_s) < AGREEING_S * (1 + elapsed_s):
                elapsed_s = max(timed.received_s, 0.0)
                break
        self.at_ps += to_ps(elapsed_s)
        return to_ps(elapsed_s) / PS_PER_S

    def densities(self) -> Floats:
        self.wander.grow(len(self._fleet.nodes))
        drifts = [node.origin_ps is not None and not node.master for node in self._fleet.nodes]
        return np.asarray(self.wander.density * drifts * (self.skew_sigma > 0))

    def start(self, observations: list[Observation], now_s: float, noise_m2: float) -> None:
        """Start each clock that has a packet of known flight with one that runs."""
        nodes, mean = self._fleet.nodes, self._belief.mean
        if self.at_ps is None and not any(node.master for node in nodes):
            self._choose_reference(now_s)
        for it in observations:
            assert it.packet
            ends = (it.sender, it.packet.tx_ps), (it.receiver, it.packet.rx_ps)
            for number, stamp_ps in ends:
                if nodes[number].master and nodes[number].origin_ps is None:
                    nodes[number].origin_ps = 0
                    self.at_ps = stamp_ps if self.at_ps is None else self.at_ps
            sender, receiver = nodes[it.sender], nodes[it.receiver]
            if (sender.origin_ps is None) == (receiver.origin_ps is None):
                continue
            if it.range_m is not None:
                self._join(it, receiver.origin_ps is None, it.range_m, noise_m2)
            elif sender.placed and receiver.placed:
                apart_m = (mean[it.sender] - mean[it.receiver])[self._belief.place]
                self._join(it, receiver.origin_ps is None, math.hypot(*apart_m), noise_m2)

    def judge(self, it: Observation, residual_m: float, outlying: bool) -> None:
        """A clock that misses several packets in a row, unlike its neighbours, has stepped."""
        nodes = self._fleet.nodes
        sender, receiver = nodes[it.sender], nodes[it.receiver]
        if not outlying or abs(residual_m) < STEP_S[it.range_m is not None] * self.speed:
            sender.strikes = receiver.strikes = 0
            return
        if sender.origin_ps is None or receiver.origin_ps is None:
            return
        sender.strikes, receiver.strikes = sender.strikes + 1, receiver.strikes + 1
        # It takes more evidence to blame a master.
        number = max(it.sender, it.receiver, key=lambda n: nodes[n].strikes - 1.5 * nodes[n].master)
        node = nodes[number]
        settled = self.scatter.settled or it.range_m is None
        if node.strikes < STRIKES or (node.master and not settled):
            return
        node.steps += settled
        for link in node.links:
            link.latest = None
            for end in link.ends:
                nodes[end].strikes = 0
        if node.master and sum(other.master for other in nodes) == 1:
            # Reference time runs on as it was, so that no other clock has to follow.
            assert node.origin_ps is not None
            step_ps = to_ps(residual_m / self.speed)
            node.origin_ps += step_ps if number == it.receiver else -step_ps
        else:
            self._stop(number)

    def learn(self, surprise: Surprise) -> None:
        rate = slice(self._belief.rate, self._belief.rate + 1)
        self.wander.learn(surprise.moved[:, rate], surprise.explained[:, rate])
        self.scatter.close_window()
        # What was learnt from stamps that were thought far finer is not worth keeping.
        if self.scatter.variance_m2 > COARSER**2 * self._assumed_m2:
            self._assumed_m2 = self.scatter.variance_m2
            for number, node in enumerate(self._fleet.nodes):
                if not node.master:
                    self._stop(number)

    def read(self, number: int, covariance: Floats) -> Clock | None:
        origin_ps, belief = self._fleet.nodes[number].origin_ps, self._belief
        if origin_ps is None or self.at_ps is None:
            return None
        offset_sigma_s, skew_sigma = (
            abs(covariance.item(at, at)) ** 0.5 / self.speed for at in (belief.offset, belief.rate)
        )
        return Clock(
            at_ps=self.at_ps,
            offset_ps=origin_ps + to_ps(belief.mean.item(number, belief.offset) / self.speed),
            offset_sigma_ps=to_ps(offset_sigma_s),
            skew_ppm=round(self.skew(number) / PPM, 6),
            skew_sigma_ppm=round(skew_sigma / PPM, 6),
        )

    def _choose_reference(self, now_s: float) -> None:
        """With no master marked, it is the first anchor, or the next if that stays silent."""
        fleet, survey = self._fleet, self._fleet.survey
        best = min(fleet.nodes, key=lambda node: (not node.anchor, node.rank))
        if survey:
            anchors = ~np.isnan(survey.position_m[:, 0])
            wanted = np.flatnonzero(survey.master if survey.master.any() else anchors)
            if len(wanted) and best.rank != wanted[0]:
                if now_s < REFERENCE_WAIT_S or survey.master.any():
                    return
                self._notes.warn(
                    f"{survey.ids[wanted[0]]} was silent at first, so the clock of {best.id} is "
                    "the reference; a column master in the nodes file chooses another"
                )
        best.master = True

    def _stop(self, number: int) -> None:
        node = self._fleet.nodes[number]
        node.origin_ps, node.master = None, False
        self._belief.restart(number, self._states, np.zeros(2), np.zeros((2, 2)))

    def _join(self, it: Observation, receives: bool, flight_m: float, noise_m2: float) -> None:
        assert it.packet and self.at_ps is not None
        ends = [(it.sender, it.packet.tx_ps), (it.receiver, it.packet.rx_ps)]
        (peer, peer_ps), (number, stamp_ps) = ends if receives else ends[::-1]
        sign, node = 1 if receives else -1, self._fleet.nodes[number]
        after_s = self.after_s(peer, peer_ps) + sign * flight_m / self.speed
        skew = self.skew_across(it, peer, noise_m2)
        node.origin_ps = stamp_ps - self.at_ps - to_ps(after_s * (1 + skew))
        covariance = self._belief.covariances()[peer, self._states, self._states]
        rate_m_per_s = math.hypot(self.skew_sigma, skew) * self.speed
        covariance += np.diag([VAGUE_SIGMAS**2 * noise_m2, rate_m_per_s**2])
        prior_s = self.offset_sigma_s
        if prior_s and not node.steps and (prior_s * self.speed) ** 2 < covariance[0, 0]:
            node.origin_ps = 0
            covariance = np.diag([(prior_s * self.speed) ** 2, covariance[1, 1]])
        self._belief.restart(number, self._states, np.array([0, skew * self.speed]), covariance)

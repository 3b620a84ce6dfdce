"""`multimode` as an estimator: it wires the parts of this package into rounds."""

from collections.abc import Mapping

import numpy as np

from node.estimates import Status
from node.estimators.base import Estimator, Mail
from node.estimators.multimode import biases, clocks, flood, message
from node.estimators.multimode.algebra import identity
from node.estimators.multimode.biases import is_biased, learns_noise
from node.estimators.multimode.clocks import ClockBeliefs
from node.estimators.multimode.hearing import Hearing
from node.estimators.multimode.locator import Locator, cold_prior
from node.estimators.multimode.modes import SURVEYED_M2, VAGUE_M, Modes
from node.estimators.multimode.noise import Noise
from node.estimators.multimode.starter import Starter
from node.estimators.multimode.view import Evidence, Prior
from node.estimators.multimode.voice import Voice
from node.settings import Settings
from protocol.arrays import Bools, Floats, Records
from protocol.instants import LIGHT_M_PER_S
from protocol.records import Layout

# A node takes its neighbours' errors as independent, but agents share them. Its covariance is
# reported larger by this much, near anchors and far from them, times the share of agents.
SHARED_ERROR = (0.35, 4.0)


class Multimode(Estimator):
    summary = "Search locally, broadcast at most two Gaussian modes, refine; the default"
    synchronises = True
    default_rounds = 200
    _refit: Bools

    @classmethod
    def layouts(cls, settings: Settings) -> dict[str, Layout]:
        return {
            "modes": message.layout(settings.dimensions, is_biased(settings)),
            "clocks": clocks.layout(settings),
            "flood": flood.layout(settings.dimensions),
        }

    def reset(self) -> None:
        self._prior = cold_prior(self.nodes, self.settings)
        self._locator = Locator(self._prior, self.settings)
        self._noise = Noise(len(self.nodes))
        self._begin_step()

    def advance(self, elapsed_s: float, travelled_m: Floats) -> None:
        """The last belief, spread by the motion, becomes the prior."""
        dimensions, locator = self.settings.dimensions, self._locator
        self._prior = cold_prior(self.nodes, self.settings)
        rows = np.flatnonzero(locator.placed)
        belief, free = locator.belief.take(rows), self._prior.free[:dimensions, rows]
        guess_m = (self.settings.speed_m_per_s or 0.0) * elapsed_s
        spread_m2 = np.where(np.isnan(travelled_m), guess_m, travelled_m)[rows] ** 2 / 2
        # Neighbours hold this belief's errors too, and will soon hand them back: hence the 2.
        covariance = 2 * belief.covariance[:, :dimensions, :dimensions]
        covariance += identity(dimensions, 3) * free * spread_m2
        self._prior.position.put(rows, Modes(belief.mean[:, :dimensions], covariance, belief.count))
        locator.restart(np.arange(len(self.nodes)), self._prior, locator.placed.copy())
        self._begin_step()

    def send(self) -> dict[str, Mail]:
        mail = {}
        if self.links.stamped:
            tells, value, sigma = self._clocks.message()
            mail["clocks"] = self.mail("clocks", tells, value=value, sigma=sigma)
        if not self.settings.queued:
            mail |= {"modes": self._said, "flood": self._starter.flood.table}
        return mail

    def update(self, inbox: Mapping[str, Mail]) -> None:
        links, locator, hearing = self.links, self._locator, self._hearing
        if links.stamped:
            self._clocks.update(links, inbox["clocks"])
        if self.settings.queued:
            return
        self._rounds += 1
        stirred = hearing.listen(links, inbox) | self._voice.gliding | self._refit
        stirred |= self._starter.fade(self._prior)
        evidence, prior = self._evidence(inbox["clocks"])
        locator.update(evidence, prior, stirred, self._rounds)
        if learns_noise(self.settings):
            self._refit = self._noise.learn(links, hearing.peer_noise_m, locator, stirred)
        started = self._starter.update(
            locator, prior, evidence, links, inbox["flood"], self._rounds
        )
        if self.settings.one_way:
            locator.weigh(evidence, prior, stirred | started)
        self._voice.depth[self._starter.started] = 1.0
        self._speak(stirred | started)

    def busy(self) -> Bools:
        return self._starter.busy | self._voice.gliding | self._refit

    def estimates(self) -> Records:
        estimates = self.blank()
        if self.links.stamped:
            self._clocks.fill(estimates)
        if not self.settings.queued:
            self._fill_positions(estimates)
        return estimates

    def _begin_step(self) -> None:
        settings, layouts = self.settings, self.layouts(self.settings)
        size, count = self._prior.free.shape
        watched = {name: layouts[name] for name in ["modes", *["clocks"] * settings.one_way]}
        self._hearing = Hearing(size, len(self.links), watched)
        self._clocks = ClockBeliefs(self.nodes, settings)
        self._starter = Starter(cold_prior(self.nodes, settings))
        self._voice = Voice(size, count, settings)
        self._said = Mail.empty(layouts["modes"], count)
        self._refit = np.zeros(count, bool)  # the noise estimate has moved
        self._rounds: int = 0  # that these nodes have taken part in
        self._speak(np.ones(count, bool))

    def _evidence(self, heard_clocks: Mail) -> tuple[Evidence, Prior]:
        links, settings = self.links, self.settings
        fit, prior, peers = links.fit, self._prior, self._hearing.peers
        evidence = Evidence.of_ranges(links.node, fit.range_m, fit.range_variance_m2, peers)
        if settings.one_way:
            evidence, prior = biases.with_offsets(
                evidence, prior, links, self._clocks, heard_clocks
            )
        elif settings.calibrate:
            evidence, prior = biases.with_delays(evidence, prior, links)
        if learns_noise(settings):
            evidence = self._noise.added_to(evidence, links, self._hearing)
        return self._starter.heed_anchors(
            evidence, self._locator, self._voice.depth, self._rounds
        ), prior

    def _speak(self, stirred: Bools) -> None:
        rows = self._voice.update(self._locator, stirred, self._noise.biased, self._rounds)
        if len(rows):
            said = self._voice.said.take(rows)
            fields = message.to_fields(said, self.settings.dimensions, self._noise.sigma_m[rows])
            self._said.put(rows, self.mail("modes", said.count, **fields))

    def _fill_positions(self, estimates: Records) -> None:
        settings, belief, peers = self.settings, self._locator.belief, self._hearing.peers
        dimensions, status = settings.dimensions, self._locator.status()
        heard = self.links.total((peers.count > 0).astype(float))
        agents_heard = self.links.total((peers.variance(0) > SURVEYED_M2).astype(float))
        shared = np.interp(self._voice.depth, (0, 1), SHARED_ERROR)
        # A node with few neighbours is probably on the fringe: further in, it would hear more.
        fringe = self._locator.outward & (agents_heard > 0) & (heard <= dimensions + 2)
        fringe &= not settings.one_way  # there the outer mode is usually a hyperbola's ghost
        mean, covariance = (
            np.where(fringe, it[::-1], it) for it in (belief.mean, belief.covariance)
        )
        belief = Modes(mean + self._locator.lean, covariance, belief.count)
        covariance = belief.covariance[0] * (1 + shared * agents_heard / np.maximum(heard, 1))
        mean = belief.within(settings.area_m) if settings.area_m else belief.mean
        agents = ~self.nodes.anchor & (belief.count > 0)
        torn = agents & (status == Status.AMBIGUOUS)
        estimates["status"][agents] = status[agents]
        estimates["position_m"][agents] = mean[0, :dimensions, agents]
        estimates["covariance_m2"][agents] = covariance[:dimensions, :dimensions].T[agents]
        estimates["alternative_m"][torn] = mean[1, :dimensions, torn]
        known = (belief.count > 0) & (covariance[-1, -1] < VAGUE_M**2)
        if settings.one_way:
            estimates["offset_s"][known] = mean[0, -1, known] / LIGHT_M_PER_S
            estimates["offset_variance_s2"][known] = covariance[-1, -1, known] / LIGHT_M_PER_S**2
        elif settings.calibrate:
            estimates["delay_m"][known] = mean[0, -1, known]

"""`multimode` as an estimator: one round of the loop that `docs/algorithms.md` describes."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from node.estimators.base import Estimator, Mail
from node.estimators.multimode import biases, messages
from node.estimators.multimode.broadcast import BroadcastPolicy
from node.estimators.multimode.clocks import ClockBeliefs
from node.estimators.multimode.local_maps.maps import LocalMaps
from node.estimators.multimode.locator import Locator
from node.estimators.multimode.messages import BELIEF_PARTS, Inbox, Outbox
from node.estimators.multimode.noise import Noise
from node.estimators.multimode.priors import Prior, cold_prior
from node.estimators.multimode.problem import Measurements
from node.estimators.multimode.report import report
from node.estimators.multimode.simulated_errors import LinkSamples, signs
from node.links.measured import Links
from node.plan import link_key, pair_key
from node.settings import Settings
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.records import Layout


class Multimode(Estimator):
    summary = "Search locally, broadcast at most two Gaussian modes, refine; the default"
    synchronises = True
    locates_listeners = True
    default_rounds = 290
    newer_parts = messages.NEWER_PARTS

    @classmethod
    def layouts(cls, settings: Settings) -> dict[str, Layout]:
        return messages.layouts(settings)

    def reset(self) -> None:
        self._time_step = 0
        self._locator = Locator(self._cold_prior(), self.settings)
        self._locator.restart(np.flatnonzero(self.nodes.anchor), placed=True)
        self._noise = Noise(len(self.nodes))
        self._begin_time_step()

    def advance(self, elapsed_s: float, travelled_m: Floats) -> None:
        self._time_step += 1
        locator = self._locator
        locator.prior = self._cold_prior()
        guess_m = (self.settings.speed_m_per_s or 0.0) * elapsed_s
        travelled_m = np.where(np.isnan(travelled_m), guess_m, travelled_m)
        moving = np.flatnonzero(locator.placed & ~self.nodes.anchor)
        locator.predict(moving, travelled_m, self._node_draws(self._time_step))
        locator.restart(np.arange(len(self.nodes)), locator.placed.copy())
        self._begin_time_step()

    def _begin_time_step(self) -> None:
        settings, links, count = self.settings, self.links, len(self.nodes)
        self._outbox = Outbox(settings, count)
        self._clocks = ClockBeliefs(self.nodes, settings)
        self._maps = LocalMaps(self.nodes, settings, self._locator, self._outbox)
        self._policy = BroadcastPolicy(self._locator, settings.dimensions)
        pairs = pair_key(self.nodes.number[links.node], links.peer)
        self._link_draws = signs(pairs + (self._time_step << 32))[:, 0]
        self._bias_draws = self._node_draws(self._time_step)[:, -1]
        self._counted_links: Links | None = None
        self._measurement_count = np.zeros(count, np.int64)  # on each node's links
        self._noise_changed: Bools = np.zeros(count, bool)  # in the last round
        self._widened: Bools = np.zeros(count, bool)  # the limit on its modes, in the last round
        self._send(self._policy.update(np.ones(count, bool)), np.zeros(count, bool))

    def send(self) -> dict[str, Mail]:
        mail = {} if self.settings.queued else dict(self._outbox.mail)
        if self.links.stamped:
            sending, value, sigma = self._clocks.message()
            mail["clocks"] = self.mail("clocks", sending, value=value, sigma=sigma)
        return mail

    def update(self, inbox: Mapping[str, Mail]) -> None:
        if self.links.stamped:
            self._clocks.update(self.links, inbox["clocks"])
        if not self.settings.queued:
            self._update_positions(cast(Inbox, inbox))

    def busy(self) -> Bools:
        return self._maps.busy | self._widened

    def estimates(self) -> Records:
        estimates = self.blank()
        if self.links.stamped:
            self._clocks.report(estimates)
        if not self.settings.queued:
            report(estimates, self._locator, self.nodes, self.settings)
        return estimates

    def _update_positions(self, inbox: Inbox) -> None:
        links, locator, maps, policy = self.links, self._locator, self._maps, self._policy

        # A node works in each round that brings news, and while it refines.
        links_changed = self._noise_changed | self._take_new_measurements()
        self._widened = locator.allow_wider_modes(maps.stuck)
        changed = links_changed | self._heard_news(inbox) | self._widened | policy.refining

        # It searches unless it is sure, and takes a step. If anchors are far, it works on a map.
        measurements, samples = self._measurements(inbox)
        locator.update(measurements, samples, changed & ~maps.priors.holding)
        aligned = maps.update(links, inbox, measurements, links_changed)

        # It learns the links' errors from its residuals.
        self._noise_changed, noise_fell = self._noise.update(
            links, inbox["noise"], maps.best_residuals(), changed | maps.updated
        )
        locator.renew_search(self._noise_changed)

        # It broadcasts while it or a neighbour refines, or if its belief has changed.
        policy.restart(aligned | noise_fell)
        peer_moved = inbox["modes"].fresh | inbox["errors"].fresh
        asked_hops = links.most(inbox["errors"].first("hops") * peer_moved).astype(np.int64)
        rows = policy.update(changed | aligned, asked_hops, self._noise.outlier_share)
        self._send(rows, (asked_hops > 0) | self._noise_changed | maps.sending)

    def _take_new_measurements(self) -> Bools:
        """Returns the nodes that have any."""
        links = self.links
        if links is self._counted_links:
            return np.zeros(links.nodes, bool)
        owners = links.node[np.r_[links.heard["link"], links.told["link"]]]
        count = np.bincount(owners, minlength=links.nodes)
        remeasured: Bools = count != self._measurement_count
        self._measurement_count, self._counted_links = count, links
        self._noise.guess(links, remeasured)
        self._policy.restart(remeasured)
        return remeasured

    def _heard_news(self, inbox: Inbox) -> Bools:
        parts = (*BELIEF_PARTS, "clocks") if self.settings.one_way else BELIEF_PARTS
        fresh = np.logical_or.reduce([inbox[name].fresh for name in parts])
        return self.links.total(fresh) > 0

    def _measurements(self, inbox: Inbox) -> tuple[Measurements, LinkSamples]:
        """It also sets the prior of the bias, if the state has one."""
        links, prior, fit = self.links, self._locator.prior, self.links.fit
        peer_errors = messages.errors_of(inbox["errors"].messages)
        samples = LinkSamples(self._link_draws, peer_errors, inbox["errors"].row)
        peers, peer = messages.modes_of(inbox["modes"].messages), inbox["modes"].row
        value_m, noise_m2, gains = fit.range_m, fit.range_variance_m2, None
        if self.settings.one_way:
            value_m, noise_m2, gains = biases.one_way_measurements(
                links, peers, peer, self._clocks, inbox["clocks"]
            )
        elif self.settings.calibrate:
            gains = biases.delay_gains(peers, peer)
        variance_m2, share = self._noise.of_links(links, noise_m2, inbox["noise"])
        measurements = Measurements(links.node, value_m, variance_m2, share, peers, peer, gains)
        if self.settings.one_way:
            biases.set_offset_prior(prior, links, self._clocks, self._bias_draws)
        elif self.settings.calibrate:
            biases.set_delay_prior(prior, links, measurements, samples, self._bias_draws)
        return measurements, samples

    def _send(self, rows: Ints, sends_noise: Bools) -> None:
        """These nodes send their beliefs. They and some others send the noise, if they learn it."""
        if len(rows):
            self._send_beliefs(rows)
        sends_noise[rows] = True
        rows = np.flatnonzero(sends_noise & (self._noise.pooled.freedom > 0))
        if len(rows):
            self._outbox.put("noise", rows, **messages.noise_fields(self._noise.pooled.take(rows)))

    def _send_beliefs(self, rows: Ints) -> None:
        modes = self._policy.sent.take(rows)
        fields = messages.mode_fields(modes, self.settings.dimensions)
        self._outbox.put("modes", rows, modes.count.clip(1), **fields)
        has_errors = self._locator.prior.free[:, rows].sum(axis=0) > 0
        fields = messages.error_fields(self._locator.start[1:, :, rows])
        self._outbox.put("errors", rows, has_errors, hops=self._policy.hops[rows], **fields)

    def _cold_prior(self) -> Prior:
        return cold_prior(self.nodes, self.settings, self._node_draws(0))

    def _node_draws(self, time_step: int) -> Floats:
        """(S, P, N) for the simulated errors of each node's own prior."""
        key = link_key(self.nodes.number, self.nodes.number) + (time_step << 32)
        # Surveys differ, so that no one unlucky draw serves every network.
        survey = np.nan_to_num(self.nodes.position_m[:, 0]).view(np.int64)
        return signs(key ^ survey, messages.state_size(self.settings))

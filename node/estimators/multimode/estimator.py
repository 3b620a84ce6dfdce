"""`multimode` as an estimator: one round of the loop that `docs/algorithms.md` describes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from node.estimates import Status
from node.estimators.base import Estimator, Mail
from node.estimators.multimode import biases, messages
from node.estimators.multimode.broadcast import Broadcaster
from node.estimators.multimode.clocks import ClockBeliefs
from node.estimators.multimode.local_map import LocalMaps
from node.estimators.multimode.locator import Locator
from node.estimators.multimode.modes import VAGUE_M
from node.estimators.multimode.noise import Noise
from node.estimators.multimode.priors import cold_prior, predict
from node.estimators.multimode.problem import Measurements
from node.estimators.multimode.simulated_errors import LinkSamples, signs
from node.estimators.multimode.tuning import TUNING
from node.estimators.neighbour_table import NeighbourTable
from node.links.measured import Links
from node.plan import link_key, pair_key
from node.settings import Settings
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import LIGHT_M_PER_S
from protocol.records import Layout

Inbox = Mapping[str, NeighbourTable]
OWN_KINDS = ("modes", "errors", "noise")


class Multimode(Estimator):
    summary = "Search locally, broadcast at most two Gaussian modes, refine; the default"
    synchronises = True
    locates_listeners = True
    default_rounds = 290
    newer_parts = messages.NEWER_PARTS
    _pending: Bools  # nodes to update, even without a message
    _relaxed: Bools

    @classmethod
    def layouts(cls, settings: Settings) -> dict[str, Layout]:
        return messages.layouts(settings)

    def reset(self) -> None:
        self._step = 0
        self._locator = Locator(
            cold_prior(self.nodes, self.settings, self._draws(0)), self.settings
        )
        self._locator.restart(np.flatnonzero(self.nodes.anchor), True)
        self._noise = Noise(len(self.nodes))
        self._begin_step()

    def advance(self, elapsed_s: float, travelled_m: Floats) -> None:
        self._step += 1
        locator, axes = self._locator, self.settings.dimensions
        locator.prior = cold_prior(self.nodes, self.settings, self._draws(0))
        guess_m = (self.settings.speed_m_per_s or 0.0) * elapsed_s
        moving = np.flatnonzero(locator.placed & ~self.nodes.anchor)
        travelled_m = np.where(np.isnan(travelled_m), guess_m, travelled_m)
        predict(locator, moving, travelled_m, self._draws(self._step)[:, :axes])
        locator.restart(np.arange(len(self.nodes)), locator.placed.copy())
        self._begin_step()

    def send(self) -> dict[str, Mail]:
        mail = {} if self.settings.queued else self._outbox | self._maps.outbox
        if self.links.stamped:
            tells, value, sigma = self._clocks.message()
            mail["clocks"] = self.mail("clocks", tells, value=value, sigma=sigma)
        return mail

    def update(self, inbox: Mapping[str, Mail]) -> None:
        links, locator, maps, heard = self.links, self._locator, self._maps, cast(Inbox, inbox)
        if links.stamped:
            self._clocks.update(links, heard["clocks"])
        if self.settings.queued:
            return
        self._note_new_measurements()
        kinds = [*OWN_KINDS, *["clocks"] * self.settings.one_way]
        news = links.total(np.logical_or.reduce([heard[name].fresh for name in kinds])) > 0
        self._relaxed = locator.relax(maps.seeding.stuck)
        changed = news | self._pending | self._relaxed | self._broadcaster.refining

        measurements, samples = self._measurements(heard)
        locator.update(measurements, samples, changed & ~maps.holding)
        aligned = maps.update(links, heard, measurements, self._pending)
        self._pending, finer = self._noise.update(
            links, heard["noise"], locator, maps.locator, changed | maps.updated
        )
        locator.renew_search(self._pending)

        self._broadcaster.restart(aligned | finer)
        moving = heard["modes"].fresh | heard["errors"].fresh
        hops = links.most(heard["errors"].first("hops") * moving).astype(np.int64)
        rows = self._broadcaster.update(changed | aligned, hops, self._noise.share)
        self._post(rows, (hops > 0) | self._pending | maps.sending)

    def busy(self) -> Bools:
        maps = self._maps
        return maps.seeding.waiting | maps.holding | maps.relaxed | self._relaxed

    def estimates(self) -> Records:
        estimates = self.blank()
        if self.links.stamped:
            self._clocks.fill(estimates)
        if not self.settings.queued:
            self._fill_positions(estimates)
        return estimates

    def _draws(self, step: int) -> Floats:
        """(S, P, N) for the simulated errors of each node's own prior."""
        size = self.settings.dimensions + (self.settings.one_way or self.settings.calibrate)
        # Surveys differ, so that no one unlucky draw serves every network.
        survey = np.nan_to_num(self.nodes.position_m[:, 0]).view(np.int64)
        return signs((link_key(self.nodes.number, self.nodes.number) + (step << 32)) ^ survey, size)

    def _begin_step(self) -> None:
        settings, links, count = self.settings, self.links, len(self.nodes)
        self._outbox = {name: Mail.empty(self._layouts[name], count) for name in OWN_KINDS}
        self._clocks = ClockBeliefs(self.nodes, settings)
        self._maps = LocalMaps(self.nodes, settings, self._locator, self.mail)
        self._broadcaster = Broadcaster(self._locator, settings.dimensions)
        pairs = pair_key(self.nodes.number[links.node], links.peer)
        self._link_draws = signs(pairs + (self._step << 32))[:, 0]
        self._bias_draws = self._draws(self._step)[:, -1]
        self._fitted: Links | None = None
        self._rows = np.zeros(count, np.int64)  # measurements on each node's links
        self._pending, self._relaxed = np.zeros((2, count), bool)
        self._post(self._broadcaster.update(np.ones(count, bool)), np.zeros(count, bool))

    def _note_new_measurements(self) -> None:
        links = self.links
        if links is not self._fitted:
            ends = links.node[np.r_[links.heard["link"], links.told["link"]]]
            rows = np.bincount(ends, minlength=links.nodes)
            measured, self._rows, self._fitted = rows != self._rows, rows, links
            self._noise.guess(links, measured)
            self._broadcaster.restart(measured)
            self._pending |= measured

    def _measurements(self, heard: Inbox) -> tuple[Measurements, LinkSamples]:
        links, prior, fit = self.links, self._locator.prior, self.links.fit
        errors = messages.errors_of(heard["errors"].messages)
        peers = messages.modes_of(heard["modes"].messages), heard["modes"].row
        ranges = Measurements(links.node, fit.range_m, fit.range_variance_m2, fit.range_m, *peers)
        if self.settings.one_way:
            ranges = biases.with_offsets(ranges, links, self._clocks, heard["clocks"])
            biases.set_offset_prior(prior, links, self._clocks, self._bias_draws)
        variance_m2, share = self._noise.of_links(links, ranges.variance_m2, heard["noise"])
        ranges = replace(ranges, variance_m2=variance_m2, outlier_share=share)
        samples = LinkSamples(self._link_draws, errors, heard["errors"].row)
        if self.settings.calibrate and not self.settings.one_way:
            ranges = biases.with_delays(ranges)
            biases.set_delay_prior(prior, links, ranges, samples, self._bias_draws)
        return ranges, samples

    def _post(self, rows: Ints, tells_noise: Bools) -> None:
        broadcaster, outbox = self._broadcaster, self._outbox
        if len(rows):
            modes = broadcaster.sent.take(rows)
            fields = messages.mode_fields(modes, self.settings.dimensions)
            outbox["modes"].put(rows, self.mail("modes", modes.count.clip(1), **fields))
            errors = messages.error_fields(self._locator.start[1:, :, rows])
            free, hops = self._locator.prior.free.sum(axis=0)[rows] > 0, broadcaster.hops[rows]
            outbox["errors"].put(rows, self.mail("errors", free, **errors, hops=hops))
        tells_noise[rows] = True
        if len(rows := np.flatnonzero(tells_noise & (self._noise.pooled.freedom > 0))):
            outbox["noise"].put(rows, self.mail("noise", rows >= 0, **self._noise.fields(rows)))

    def _fill_positions(self, estimates: Records) -> None:
        settings, locator, axes = self.settings, self._locator, self.settings.dimensions
        belief = locator.belief.merged(TUNING.allowance * locator.inherited)
        mean = belief.within(settings.area_m) if settings.area_m else belief.mean
        mean[0] = np.where(np.isnan(locator.posterior_mean), mean[0], locator.posterior_mean)
        if settings.area_m:
            mean[:, :2] = mean[:, :2].clip(*np.reshape(settings.area_m, (2, 2, 1)))
        covariance = belief.covariance[0]
        status = np.where(belief.count == 1, Status.LOCATED, Status.AMBIGUOUS)
        status[~locator.bounded | (locator.outliers > 0.5)] = Status.UNLOCATED
        status[self.nodes.anchor] = Status.LOCATED
        rows = locator.prior.free[:axes].any(axis=0) & (belief.count > 0)
        ambiguous = rows & (status == Status.AMBIGUOUS)
        estimates["status"][rows] = status[rows]
        estimates["position_m"][rows] = mean[0, :axes, rows]
        estimates["covariance_m2"][rows] = covariance[:axes, :axes].T[rows]
        estimates["alternative_m"][ambiguous] = mean[1, :axes, ambiguous]
        known = (belief.count > 0) & (covariance[-1, -1] < VAGUE_M**2)
        if settings.one_way:
            apart_m = (mean[1, -1] - mean[0, -1]) * (belief.count > 1)
            variance_m2 = covariance[-1, -1] + apart_m**2 / 4
            estimates["offset_s"][known] = mean[0, -1, known] / LIGHT_M_PER_S
            estimates["offset_variance_s2"][known] = variance_m2[known] / LIGHT_M_PER_S**2
        elif settings.calibrate:
            estimates["delay_m"][known] = mean[0, -1, known]

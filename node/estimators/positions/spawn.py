"""SPAWN, the sum-product algorithm over a wireless network: Wymeersch, Lien and Win (2009)."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from node.estimates import Status
from node.estimators.base import Estimator, Mail
from node.estimators.positions.kernels import Kernels, cluster, moments, resample
from node.estimators.positions.likelihood import OPTIONS, check_likelihood, rings_of
from node.estimators.positions.product import Messages, Prior, multiply
from node.links.fit import DEFAULT_SIGMA_M
from node.settings import Option, Settings
from protocol.arrays import Floats, Records
from protocol.errors import InputError
from protocol.records import Layout

COUNTS = range(50, 10_001)  # of particles and of samples
SETTLED = 0.15  # a compact belief is not sent again for a change below this share of its spread
KERNEL_M = 0.25  # a cluster of particles below this sigma, or twice the noise, is one Gaussian
COMPACT_M = 0.5  # a belief is a place if its spread is below this, or below three sigmas


class Spawn(Estimator):
    summary = "Belief propagation with particles: each agent broadcasts samples of its belief"
    default_rounds = 10
    options: ClassVar[Mapping[str, Option]] = {"particles": 500, "samples": 500, **OPTIONS}
    cooperative: ClassVar[bool] = True

    @classmethod
    def layouts(cls, settings: Settings) -> dict[str, Layout]:
        limit = int(settings.options["particles"]) if cls.cooperative else 1
        return {"particles": Layout([("position_m", "<f4", (settings.dimensions,))], limit)}

    @classmethod
    def check_options(cls, settings: Settings) -> None:
        check_likelihood(settings)
        options = settings.options
        for key in ("particles", "samples"):
            if options.get(key, COUNTS[0]) not in COUNTS:
                raise InputError(
                    f"options.{key}: must be {COUNTS[0]} to {COUNTS[-1]:,}, not {options[key]}"
                )

    def reset(self) -> None:
        self._step = 0
        self._sigma_m = self.settings.sigma_m or DEFAULT_SIGMA_M
        self._estimates = self.blank()
        self._particles_m: dict[int, Floats] = {}  # by row, for agents that know anything
        self._predicted: dict[int, Kernels] = {}
        self._inputs: dict[int, list[bytes]] = {}  # what each belief was computed from
        self._kernels: dict[bytes, Kernels] = {}  # of the latest messages, by their content

    def send(self) -> dict[str, Mail]:
        """Algorithm 3, line 6. An anchor is one particle; an agent that knows nothing is silent."""
        mail = Mail.empty(self.layouts(self.settings)["particles"], len(self.nodes))
        position_m, anchor = mail.records["position_m"], self.nodes.anchor
        position_m[anchor, 0], mail.count[anchor] = self.nodes.position_m[anchor], 1
        if self.cooperative:
            for row, particles_m in self._particles_m.items():
                position_m[row], mail.count[row] = particles_m, len(particles_m)
        return {"particles": mail}

    def update(self, inbox: Mapping[str, Mail]) -> None:
        links, heard, rings = self.links, inbox["particles"], rings_of(self.links)
        usable = np.flatnonzero((heard.count > 0) & rings.weight.any(axis=1))
        starts = np.searchsorted(links.node[usable], np.arange(len(self.nodes) + 1))
        before, self._kernels = self._kernels, {}
        for row in np.flatnonzero(~self.nodes.anchor & (np.diff(starts) > 0)).tolist():
            own, inputs = usable[starts[row] : starts[row + 1]], []
            for link in own:
                particles_m = heard.records["position_m"][link, : heard.count[link]]
                inputs.append(key := particles_m.tobytes())
                if key not in self._kernels:
                    self._kernels[key] = before.get(key) or self._smooth(particles_m)
            beliefs = [self._kernels[key] for key in inputs]
            inputs.append(rings.radius_m[own].tobytes())
            if inputs != self._inputs.get(row):
                self._inputs[row] = inputs
                self._correct(row, Messages(rings, own, beliefs))

    def advance(self, elapsed_s: float, travelled_m: Floats) -> None:
        """Algorithm 2's prediction, by (49): a step of the odometer's length, in any direction."""
        self._step += 1
        self._inputs, self._predicted = {}, {}
        speed_m_per_s = self.settings.speed_m_per_s
        for row, particles_m in list(self._particles_m.items()):
            random, count = self._random(row, 0), len(particles_m)
            length_m = np.full(count, travelled_m[row])
            if np.isnan(travelled_m[row]):
                if speed_m_per_s is None:  # it may be anywhere by now
                    del self._particles_m[row]
                    self._estimates[row] = self.blank()[row]
                    continue
                length_m = random.normal(0, speed_m_per_s * elapsed_s, count)
            heading = random.uniform(0, 2 * np.pi, count)
            particles_m[:, :2] += length_m[:, None] * np.c_[np.cos(heading), np.sin(heading)]
            free_m = particles_m[:, ~self.nodes.known[row]]
            self._predicted[row] = self._smooth(free_m).widened(self._sigma_m**2 / 4)
            self._report(row, *moments(particles_m, np.full(count, 1 / count)))

    def estimates(self) -> Records:
        return self._estimates.copy()

    def _correct(self, row: int, messages: Messages) -> None:
        random, options = self._random(row, self.round), self.settings.options
        prior, samples = Prior(self.settings, self._predicted.get(row)), int(options["samples"])
        points_m, weight = multiply(prior, messages, self.nodes.position_m[row], samples, random)
        mean_m, covariance_m2 = moments(points_m, weight)
        self._report(row, mean_m, covariance_m2)
        if not self._settled(row, mean_m, covariance_m2):
            count = int(options.get("particles", samples))
            self._particles_m[row] = points_m[resample(weight, count, random)]

    def _settled(self, row: int, mean_m: Floats, covariance_m2: Floats) -> bool:
        """Whether the particles that the neighbours hold still describe the belief."""
        if row not in self._particles_m or self._estimates["status"][row] != Status.LOCATED:
            return False
        sent_m, spread_m = self._particles_m[row], np.sqrt(np.trace(covariance_m2))
        moved_m = np.linalg.norm(sent_m.mean(axis=0) - mean_m)
        return bool(
            max(moved_m, abs(sent_m.var(axis=0).sum() ** 0.5 - spread_m)) < SETTLED * spread_m
        )

    def _report(self, row: int, mean_m: Floats, covariance_m2: Floats) -> None:
        """The MMSE estimate is the belief's mean, even where that lies between two modes."""
        compact = np.trace(covariance_m2) <= max(COMPACT_M, 3 * self._sigma_m) ** 2
        known, estimate = self.nodes.known[row], self._estimates[row]
        estimate["status"] = Status.LOCATED if compact else Status.UNLOCATED
        estimate["position_m"] = np.where(known, self.nodes.position_m[row], mean_m)
        estimate["covariance_m2"] = covariance_m2 * np.outer(~known, ~known)

    def _smooth(self, particles_m: Floats) -> Kernels:
        return cluster(particles_m.astype(np.float64), max(2 * self._sigma_m, KERNEL_M))

    def _random(self, row: int, round_: int) -> np.random.Generator:
        number = int(self.nodes.number[row])
        return np.random.default_rng([self.settings.seed, number, self._step, round_])


class NoncoopMmse(Spawn):
    summary = "The mean of each agent's belief from its anchors alone; only anchors send"
    options: ClassVar[Mapping[str, Option]] = {"samples": Spawn.options["samples"], **OPTIONS}
    cooperative = False

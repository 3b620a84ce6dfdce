"""Cooperative least squares and maximum likelihood: Wymeersch, Lien and Win (2009), algorithm 1."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from node.estimates import Status
from node.estimators.base import Estimator, Mail
from node.estimators.positions.axes import directions, position_prior
from node.estimators.positions.likelihood import rings_of
from node.estimators.positions.spawn import NoncoopMmse
from node.settings import Option, Settings
from protocol.arrays import Floats, Records
from protocol.errors import InputError
from protocol.records import Layout


class CoopLs(Estimator):
    summary = "Gradient descent on squared range errors, from the non-cooperative estimate"
    default_rounds = 200
    options: ClassVar[Mapping[str, Option]] = {"step": 0.1, **NoncoopMmse.options}

    @classmethod
    def layouts(cls, settings: Settings) -> dict[str, Layout]:
        place = Layout([("position_m", "<f4", (settings.dimensions,))])
        return {"anchor": place, "estimate": place}

    @classmethod
    def check_options(cls, settings: Settings) -> None:
        NoncoopMmse.check_options(settings)
        options = settings.options
        if not 0 < float(options["step"]) <= 1:
            raise InputError(f"options.step: must be above 0 and at most 1, not {options['step']}")

    def reset(self) -> None:
        self._start: NoncoopMmse | None = NoncoopMmse(self.nodes, self.links, self.settings)
        self._position_m = position_prior(self.nodes, self.settings).mean
        self._anchors = np.zeros(len(self.nodes))  # how many each agent's start took in
        self._neighbours = np.zeros(len(self.nodes))
        self._begun = False

    def advance(self, elapsed_s: float, travelled_m: Floats) -> None:
        """Line 3: a step starts from the estimate of the one before."""
        self._start = None

    def send(self) -> dict[str, Mail]:
        anchor, position_m = self.nodes.anchor, self._position_m
        return {
            "anchor": self.mail("anchor", anchor, position_m=position_m),
            "estimate": self.mail("estimate", ~anchor & self._begun, position_m=position_m),
        }

    def update(self, inbox: Mapping[str, Mail]) -> None:
        links, anchors, agents = self.links, inbox["anchor"], inbox["estimate"]
        measured, fixed = np.isfinite(links.fit.range_variance_m2), anchors.count > 0
        used = measured & (fixed | (agents.count > 0))
        peer_m = np.where(fixed[:, None], anchors["position_m"][:, 0], agents["position_m"][:, 0])
        own_m = self._position_m[links.node]
        miss_m, weight = self.misses(own_m, peer_m)
        # (38) and (39), with weights that average 1. A step above 1 / neighbours could diverge.
        self._neighbours = links.total(used.astype(np.float64))
        step = np.minimum(float(self.settings.options["step"]) * self._neighbours, 1.0)
        step /= np.maximum(links.total(used * weight), 1e-300)
        pull_m = links.total((used * weight * miss_m)[:, None] * directions(own_m - peer_m))
        self._position_m = self._position_m + ~self.nodes.known * step[:, None] * pull_m
        self._restart(anchors, links.total((measured & fixed).astype(np.float64)))
        self._begun = True

    def estimates(self) -> Records:
        estimates, unknowns = self.blank(), (~self.nodes.known).sum(axis=1)
        placed = (self._neighbours > 0) | (self._start is None)
        estimates["position_m"][placed] = self._position_m[placed]
        estimates["status"][self._neighbours > unknowns] = Status.LOCATED
        return estimates

    def misses(self, own_m: Floats, peer_m: Floats) -> tuple[Floats, Floats]:
        """How much longer each link should be, and with what weight."""
        miss_m = self.links.fit.range_m - np.linalg.norm(own_m - peer_m, axis=1)
        return miss_m, np.ones(len(miss_m))

    def _restart(self, anchors: Mail, count: Floats) -> None:
        """Section VI-B: start from the non-cooperative MMSE estimate; anew for a late anchor."""
        news = (count > self._anchors) & ~self.nodes.anchor
        if self._start and news.any():
            self._start.links, self._start.round = self.links, self.round
            self._start.update({"particles": anchors})
            self._position_m[news] = self._start.estimates()["position_m"][news]
            self._anchors = count


class CoopMl(CoopLs):
    summary = "Gradient descent on the ranging model's likelihood, from the start of coop-ls"

    def misses(self, own_m: Floats, peer_m: Floats) -> tuple[Floats, Floats]:
        """The derivative of a link's log likelihood, (37), is the weight times the miss."""
        rings = rings_of(self.links)
        miss_m = rings.radius_m - np.linalg.norm(own_m - peer_m, axis=1, keepdims=True)
        prior = rings.weight * rings.allowed(rings.blocked, own_m[:, None], peer_m[:, None])
        exponent = np.where(prior > 0, -0.5 * miss_m**2 / rings.variance_m2, -1e300)
        share = prior / np.sqrt(rings.variance_m2) * np.exp(exponent - exponent.max(1)[:, None])
        precision = share / np.maximum(share.sum(1, keepdims=True), 1e-300) / rings.variance_m2
        weight = precision.sum(axis=1)
        return (precision * miss_m).sum(axis=1) / np.maximum(weight, 1e-300), weight

"""Cooperative localisation with belief propagation: Samonaki and Bletsas, section III."""

from collections.abc import Mapping

import numpy as np

from node.estimators.base import Mail
from node.estimators.positions.axes import (
    Gaussians,
    directions,
    position_prior,
    product_mean,
)
from node.estimators.positions.cavities import CavityPassing
from node.settings import Settings
from protocol.arrays import Records
from protocol.records import Layout


class Clbp(CavityPassing):
    summary = "Gaussian belief propagation on ranges: a mean and a variance per axis and neighbour"

    @classmethod
    def layouts(cls, settings: Settings) -> dict[str, Layout]:
        return cls.cavity_layouts(settings.dimensions)

    def reset(self) -> None:
        self.start_from(position_prior(self.nodes, self.settings))

    def send(self) -> dict[str, Mail]:
        return self.offer(np.isfinite(self.links.fit.range_variance_m2))

    def update(self, inbox: Mapping[str, Mail]) -> None:
        links, beliefs = self.links, self.beliefs
        peer, heard = self.hear(inbox)
        noise_m2 = links.fit.range_variance_m2[:, None]
        used = heard & np.isfinite(noise_m2[:, 0])
        # Paper (17) needs the peer's estimate, which is not on the air. It is the peer's message
        # times the factor's last message to the peer, and this end can work that out too.
        peer_m = product_mean(peer, self.to_peer)
        reach_m = links.fit.range_m[:, None] * directions(beliefs.belief.mean[links.node] - peer_m)
        # Paper (22) to (25)
        own = beliefs.cavity
        self.to_peer = Gaussians(own.mean - reach_m, own.variance + noise_m2)
        beliefs.combine(links, Gaussians(peer.mean + reach_m, peer.variance + noise_m2), used)

    def estimates(self) -> Records:
        return self.beliefs.report(self.blank(), self.links)

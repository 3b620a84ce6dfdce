"""Joint cooperative estimation: Samonaki's thesis, section 4.2, equations (4.12) to (4.22)."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from node.estimators.base import Mail
from node.estimators.joint.state import Pseudoranges, joint_prior, pseudoranges_of, report
from node.estimators.positions.axes import Gaussians, directions, product_mean
from node.estimators.positions.cavities import CavityPassing
from node.settings import Option, Settings
from protocol.arrays import Floats, Records
from protocol.instants import LIGHT_M_PER_S
from protocol.records import Layout


class Jce(CavityPassing):
    summary = "The thesis's cooperative belief propagation on position and clock offset together"
    synchronises = True
    needs_stamps = True
    options: ClassVar[Mapping[str, Option]] = {"as_printed": False}

    @classmethod
    def layouts(cls, settings: Settings) -> dict[str, Layout]:
        return cls.cavity_layouts(settings.dimensions + 1)

    def reset(self) -> None:
        self.start_from(joint_prior(self.nodes, self.settings))

    def send(self) -> dict[str, Mail]:
        return self.offer(np.isfinite(pseudoranges_of(self.links, self.nodes).variance_m2[:, 0]))

    def update(self, inbox: Mapping[str, Mail]) -> None:
        links, beliefs = self.links, self.beliefs
        peer, heard = self.hear(inbox)
        here = pseudoranges_of(links, self.nodes)
        used = heard & np.isfinite(here.variance_m2[:, 0])
        here = here._replace(variance_m2=np.where(used[:, None], here.variance_m2, 1.0))
        there = here._replace(sign=-here.sign)
        # As in CLBP, this end works out the peer's estimate from the factor's last message to it.
        apart_m = beliefs.belief.mean[links.node] - product_mean(peer, self.to_peer)
        along = directions(apart_m[:, :-1])
        messages = printed_messages if self.settings.options["as_printed"] else factor_messages
        mean_m, variance_m2 = messages(peer, beliefs.cavity, -along, there)
        self.to_peer = Gaussians(mean_m, np.where(used[:, None], variance_m2, np.inf))
        beliefs.combine(links, messages(beliefs.cavity, peer, along, here), used)

    def estimates(self) -> Records:
        return report(self.beliefs, self.blank(), self.links, self.nodes)


def factor_messages(
    own: Gaussians, peer: Gaussians, along: Floats, measured: Pseudoranges
) -> Gaussians:
    """Thesis (4.17) to (4.22). An anchor has no variance, which gives (4.12) to (4.16)."""
    z_m, noise_m2, sign = measured
    apart_m, variance_m2 = own.mean - peer.mean, own.variance + peer.variance
    # (4.17) to (4.20)
    position_m = peer.mean[:, :-1] + (z_m - sign * apart_m[:, -1:]) * along
    position_m2 = variance_m2[:, -1:] + peer.variance[:, :-1] + noise_m2
    # (4.21) and (4.22) add terms of unlike units as printed. This is the integral behind them.
    weight = along / (noise_m2 + variance_m2[:, :-1])
    spread_m2 = 1 / np.maximum((weight * along).sum(1, keepdims=True), 1e-30)
    distance_m = spread_m2 * (weight * apart_m[:, :-1]).sum(1, keepdims=True)
    offset_m = peer.mean[:, -1:] + sign * (z_m - distance_m)
    offset_m2 = spread_m2 + peer.variance[:, -1:]
    return Gaussians(np.hstack([position_m, offset_m]), np.hstack([position_m2, offset_m2]))


def printed_messages(
    own: Gaussians, peer: Gaussians, along: Floats, measured: Pseudoranges
) -> Gaussians:
    """The same, with (4.21) and (4.22) to the letter, in metres and seconds. They ignore height."""
    messages = factor_messages(own, peer, along, measured)
    z_m, noise_m2, sign = (column[:, 0] for column in measured)
    (dx, dy), (vx, vy) = (own.mean - peer.mean).T[:2], (own.variance + peer.variance).T[:2]
    ux, uy = along.T[:2]
    sx, sy, sxy = vx + noise_m2, vy + noise_m2, noise_m2 + ux**2 * vx + uy**2 * vy
    bracket = sx * sy * np.hypot(dx, dy) - sx * vy * uy * dx + sy * vx * ux * dy
    messages.mean[:, -1] = sign * (z_m - bracket / (LIGHT_M_PER_S * sxy))
    messages.variance[:, -1] = sx * sy / sxy
    return messages

"""Joint non-cooperative estimation: Samonaki and Bletsas, section IV."""

from collections.abc import Mapping

import numpy as np

from node.estimators.base import Estimator, Mail
from node.estimators.joint.state import Pseudoranges, joint_prior, pseudoranges_of, report
from node.estimators.positions.axes import Beliefs, Gaussians, directions
from node.settings import Settings
from protocol.arrays import Bools, Floats, Records
from protocol.records import Layout

SETTLED_M = 1e-5


class Jnce(Estimator):
    summary = "Position and clock offset from one packet of each synchronised anchor in range"
    synchronises = True
    needs_stamps = True
    needs_echo = False
    locates_listeners = True
    default_rounds = 200

    @classmethod
    def layouts(cls, settings: Settings) -> dict[str, Layout]:
        return {"anchor": Layout([("position_m", "<f4", (settings.dimensions,))])}

    def reset(self) -> None:
        self._beliefs = Beliefs(joint_prior(self.nodes, self.settings), self.links)
        # Paper V starts the messages to factors with no variance.
        self._beliefs.cavity.variance[:] = 0.0
        self._moving = np.ones(len(self.nodes), bool)

    def send(self) -> dict[str, Mail]:
        beacon = self.nodes.anchor & self.nodes.master
        return {"anchor": self.mail("anchor", beacon, position_m=self.nodes.position_m)}

    def update(self, inbox: Mapping[str, Mail]) -> None:
        links, beliefs, before = self.links, self._beliefs, self._beliefs.belief.mean
        anchor_m, measured = inbox["anchor"]["position_m"][:, 0], pseudoranges_of(links, self.nodes)
        used = (inbox["anchor"].count > 0) & np.isfinite(measured.variance_m2[:, 0])
        measured = measured._replace(variance_m2=np.where(used[:, None], measured.variance_m2, 1.0))
        along = directions(before[links.node, :-1] - anchor_m)
        beliefs.combine(links, factor_messages(beliefs.cavity, anchor_m, along, measured), used)
        self._moving = abs(beliefs.belief.mean - before).max(axis=1) > SETTLED_M

    def busy(self) -> Bools:
        return self._moving

    def estimates(self) -> Records:
        return report(self._beliefs, self.blank(), self.links, self.nodes)


def factor_messages(
    own: Gaussians, anchor_m: Floats, along: Floats, measured: Pseudoranges
) -> Gaussians:
    """Paper (30), integrated exactly, in place of the misprinted (33).

    With Paper (18) in the terms that have a square root, the exponent of (28) is
    −‖Δ − (z − b) u‖² / 2σ², for Δ = x − anchor, the direction u and the signed offset b.
    """
    z_m, noise_m2, sign = measured
    offset_m, offset_m2 = sign * own.mean[:, -1:], own.variance[:, -1:]
    # What each axis says of b, in the information form. Their sum is Paper (34).
    weight = along / (noise_m2 + own.variance[:, :-1])
    precision, information = weight * along, weight * (z_m * along - (own.mean[:, :-1] - anchor_m))
    all_precision = precision.sum(1, keepdims=True)
    all_information = information.sum(1, keepdims=True)
    # The message to an axis takes b from its cavity and the other axes.
    shrink = 1 / (1 + offset_m2 * (all_precision - precision))
    b_m = shrink * (offset_m + offset_m2 * (all_information - information))
    b_m2 = shrink * offset_m2
    to_offset_m2 = 1 / np.maximum(all_precision, 1e-30)  # no direction says nothing of b
    return Gaussians(
        np.hstack([anchor_m + (z_m - b_m) * along, sign * all_information * to_offset_m2]),
        np.hstack([noise_m2 + along**2 * b_m2, to_offset_m2]),
    )

"""What the joint estimators share. A state is a position, then the clock's offset times c.

A packet gives z = ‖x − x_peer‖ + sign × (b − b_peer) + noise, Paper (4), where b = c × offset and
the sign is +1 at the receiver and −1 at the sender.
"""

from typing import NamedTuple

import numpy as np

from node.estimators.positions.axes import Beliefs, Gaussians, position_prior
from node.links.measured import Links
from node.settings import VAGUE_OFFSET_S, Nodes, Settings
from protocol.arrays import Floats, Records
from protocol.instants import LIGHT_M_PER_S


class Pseudoranges(NamedTuple):
    """One pseudorange for each link, as columns of shape (E, 1)."""

    z_m: Floats
    variance_m2: Floats
    sign: Floats


def pseudoranges_of(links: Links, nodes: Nodes) -> Pseudoranges:
    """A link is one factor, so both ends take the same direction: towards the higher number."""
    fit = links.fit
    sign = np.sign(nodes.number[links.node] - links.peer)
    both = np.isfinite(fit.offset_variance_s2)
    upward_m = fit.range_m + sign * fit.offset_s * LIGHT_M_PER_S
    upward_m2 = fit.range_variance_m2 + fit.offset_variance_s2 * LIGHT_M_PER_S**2
    return Pseudoranges(
        np.where(both, upward_m, fit.pseudorange_m)[:, None],
        np.where(both, upward_m2, fit.pseudorange_variance_m2)[:, None],
        np.where(both, sign, fit.direction)[:, None],
    )


def joint_prior(nodes: Nodes, settings: Settings) -> Gaussians:
    position = position_prior(nodes, settings)
    offset_m2 = ~nodes.master * ((settings.offset_sigma_s or VAGUE_OFFSET_S) * LIGHT_M_PER_S) ** 2
    return Gaussians(
        np.c_[position.mean, np.zeros(len(nodes))], np.c_[position.variance, offset_m2]
    )


def report(beliefs: Beliefs, estimates: Records, links: Links, nodes: Nodes) -> Records:
    timed = nodes.master | (links.total(beliefs.used * 1.0) > 0)
    estimates["offset_s"][timed] = beliefs.belief.mean[timed, -1] / LIGHT_M_PER_S
    estimates["offset_variance_s2"][timed] = beliefs.belief.variance[timed, -1] / LIGHT_M_PER_S**2
    return beliefs.report(estimates, links)

"""The bias that joins the state: a clock's offset with one-way packets, or an antenna delay."""

import numpy as np

from node.estimators.base import Mail
from node.estimators.multimode.clocks import OFFSET, ClockBeliefs
from node.estimators.multimode.modes import VAGUE_M, Modes
from node.estimators.multimode.priors import NO_PRIOR_M2, Prior
from node.estimators.multimode.problem import Measurements
from node.estimators.multimode.simulated_errors import LinkSamples
from node.links.measured import Links
from node.model.priors import DELAY_SIGMA_M
from protocol.arrays import Floats, Ints
from protocol.instants import LIGHT_M_PER_S


def one_way_measurements(
    links: Links, peers: Modes, peer: Ints, clocks: ClockBeliefs, heard: Mail
) -> tuple[Floats, Floats, Floats]:
    """Each link's value, variance and gains, where the bias is c × the clock's offset.

    Links that are stamped both ways remain plain ranges.
    """
    fit, direction = links.fit, links.fit.direction
    one_way = (direction != 0) & peers.knows_bias.take(peer)
    # pseudorange = distance + direction × c × (offset − the peer's + rate × (fit.at − offset))
    rate, rate_variance = clocks.pooled_rates(links, heard)
    value_m = fit.pseudorange_m - direction * LIGHT_M_PER_S * rate * fit.at_s
    offset_s = (peers.mean[0, -1, peer] + direction * fit.pseudorange_m) / LIGHT_M_PER_S  # roughly
    drift_m2 = rate_variance * (LIGHT_M_PER_S * (fit.at_s - offset_s)) ** 2
    return (
        np.where(one_way, value_m, fit.range_m),
        np.where(one_way, fit.pseudorange_variance_m2 + drift_m2, fit.range_variance_m2),
        one_way * np.array([direction * (1 - rate), -direction]),
    )


def set_offset_prior(prior: Prior, links: Links, clocks: ClockBeliefs, draws: Floats) -> None:
    """From the links that are stamped both ways, if there are any."""
    offset_sigma_s = links.settings.offset_sigma_s
    vague_m2 = (offset_sigma_s * LIGHT_M_PER_S) ** 2 if offset_sigma_s else NO_PRIOR_M2
    variance_m2 = np.clip(clocks.variance[OFFSET] * LIGHT_M_PER_S**2, 1e-12, vague_m2)
    errors_m = draws * np.minimum(np.sqrt(variance_m2), VAGUE_M)
    prior.set_bias(clocks.value[OFFSET] * LIGHT_M_PER_S, variance_m2, errors_m)


def delay_gains(peers: Modes, peer: Ints) -> Floats:
    """A neighbour that has no estimate yet is taken to have the same delay as this node."""
    known = peers.knows_bias.take(peer)
    return np.array([2.0 - known, known])


def set_delay_prior(
    prior: Prior, links: Links, ranges: Measurements, samples: LinkSamples, draws: Floats
) -> None:
    """A node's antenna delay is expected to be like its neighbours'."""
    known = ranges.peers.knows_bias.take(ranges.peer) & (ranges.peer_modes > 0)
    mean_m = links.mean(ranges.peers.mean[0, -1, ranges.peer], known)
    peers_m2 = links.mean(ranges.peers.covariance[0, -1, -1, ranges.peer], known)
    variance_m2 = np.maximum(DELAY_SIGMA_M**2, peers_m2)
    variance_m2[links.total(known) == 0] = NO_PRIOR_M2
    errors_m = np.array([links.mean(it[samples.peer], known) for it in samples.peer_errors[:, -1]])
    prior.set_bias(mean_m, variance_m2, errors_m + draws * DELAY_SIGMA_M)

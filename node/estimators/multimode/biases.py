"""The bias that joins the state: a clock's offset with one-way packets, or an antenna delay."""

from dataclasses import replace

import numpy as np

from node.estimators.base import Mail
from node.estimators.multimode.clocks import OFFSET, ClockBeliefs
from node.estimators.multimode.modes import VAGUE_M
from node.estimators.multimode.problem import Measurements, Prior
from node.estimators.multimode.simulated_errors import LinkSamples
from node.links.measured import Links
from node.model.priors import DELAY_SIGMA_M
from protocol.arrays import Bools, Floats
from protocol.instants import LIGHT_M_PER_S

NO_PRIOR_M2 = 1e24


def with_offsets(
    ranges: Measurements, links: Links, clocks: ClockBeliefs, heard: Mail
) -> Measurements:
    """The bias is c × the clock's offset. Links stamped both ways remain plain ranges."""
    fit, direction = links.fit, links.fit.direction
    one_way = (direction != 0) & _has_bias(ranges)
    # pseudorange = distance + direction × c × (offset − the peer's + rate × (fit.at − offset))
    rate, rate_variance = clocks.rates(links, heard, pooled=True)
    value_m = fit.pseudorange_m - direction * LIGHT_M_PER_S * rate * fit.at_s
    own_s = (ranges.peers.mean[0, -1, ranges.peer] + direction * fit.pseudorange_m) / LIGHT_M_PER_S
    drift_m2 = rate_variance * (LIGHT_M_PER_S * (fit.at_s - own_s)) ** 2
    return replace(
        ranges,
        value_m=np.where(one_way, value_m, ranges.value_m),
        variance_m2=np.where(one_way, fit.pseudorange_variance_m2 + drift_m2, ranges.variance_m2),
        gains=one_way * np.array([direction * (1 - rate), -direction]),
    )


def set_offset_prior(prior: Prior, links: Links, clocks: ClockBeliefs, draws: Floats) -> None:
    """From the links that are stamped both ways, if there are any."""
    offset_sigma_s = links.settings.offset_sigma_s
    vague_m2 = (offset_sigma_s * LIGHT_M_PER_S) ** 2 if offset_sigma_s else NO_PRIOR_M2
    variance_m2 = np.clip(clocks.variance[OFFSET] * LIGHT_M_PER_S**2, 1e-12, vague_m2)
    errors_m = draws * np.minimum(np.sqrt(variance_m2), VAGUE_M)
    _set(prior, clocks.value[OFFSET] * LIGHT_M_PER_S, variance_m2, errors_m)


def with_delays(ranges: Measurements) -> Measurements:
    """A neighbour that has no estimate yet is taken to have the same delay as this node."""
    told = _has_bias(ranges)
    return replace(ranges, gains=np.array([2.0 - told, told]))


def set_delay_prior(
    prior: Prior, links: Links, ranges: Measurements, samples: LinkSamples, draws: Floats
) -> None:
    """A node's antenna delay is expected to be like its neighbours'."""
    told = _has_bias(ranges) & (ranges.peer_modes > 0)
    count, peers = links.total(told), ranges.peers
    common_m2 = links.mean(peers.covariance[0, -1, -1, ranges.peer], told)
    variance_m2 = np.where(count > 0, np.maximum(DELAY_SIGMA_M**2, common_m2), NO_PRIOR_M2)
    errors_m = np.array([links.mean(it[samples.peer], told) for it in samples.peers[:, -1]])
    mean_m = links.mean(peers.mean[0, -1, ranges.peer], told)
    _set(prior, mean_m, variance_m2, errors_m + draws * DELAY_SIGMA_M)


def _set(prior: Prior, mean_m: Floats, variance_m2: Floats, errors_m: Floats) -> None:
    free = prior.free[-1]
    prior.modes.mean[:, -1], prior.modes.covariance[:, -1, -1] = mean_m, variance_m2 * free
    prior.errors[:, -1] = errors_m * free


def _has_bias(ranges: Measurements) -> Bools:
    peers = ranges.peers
    return np.take((peers.count > 0) & (peers.covariance[0, -1, -1] < VAGUE_M**2), ranges.peer)

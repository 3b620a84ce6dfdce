"""What a link measures, with the bias that joins the state: a clock offset or an antenna delay."""

from dataclasses import replace

import numpy as np

from node.estimators.base import Mail
from node.estimators.multimode.clocks import OFFSET, ClockBeliefs
from node.estimators.multimode.modes import VAGUE_M, Peers
from node.estimators.multimode.view import Evidence, Prior
from node.links.measured import Links
from node.settings import Settings
from protocol.arrays import Bools
from protocol.instants import LIGHT_M_PER_S

DELAY_SPREAD_M = 0.05  # of one antenna around the common delay; the prior has heavy tails
NO_PRIOR_M2 = 1e24


def is_biased(settings: Settings) -> bool:
    return settings.one_way or settings.calibrate


def learns_noise(settings: Settings) -> bool:
    return not settings.sigma_m or settings.biased_links


def with_offsets(
    evidence: Evidence, prior: Prior, links: Links, clocks: ClockBeliefs, heard: Mail
) -> tuple[Evidence, Prior]:
    """The bias is c × the clock's offset. Links stamped both ways remain plain ranges."""
    fit, direction = links.fit, links.fit.direction
    one_way = (direction != 0) & _tells_bias(evidence.peers)
    # pseudorange = distance + direction × c × (offset − the peer's + rate × (fit.at − offset))
    rate, rate_variance = clocks.rates(links, heard, pooled=True)
    value_m = fit.pseudorange_m - direction * LIGHT_M_PER_S * rate * fit.at_s
    own_s = (evidence.peers.mean(-1) + direction * fit.pseudorange_m) / LIGHT_M_PER_S
    drift_m2 = rate_variance * (LIGHT_M_PER_S * (fit.at_s - own_s)) ** 2
    evidence = replace(
        evidence,
        value_m=np.where(one_way, value_m, evidence.value_m),
        variance_m2=np.where(one_way, fit.pseudorange_variance_m2 + drift_m2, evidence.variance_m2),
        gain=one_way * direction * (1 - rate),
        peer_gain=one_way * -direction,
    )
    offset_sigma_s = links.settings.offset_sigma_s
    vague_m2 = (offset_sigma_s * LIGHT_M_PER_S) ** 2 if offset_sigma_s else NO_PRIOR_M2
    variance_m2 = np.clip(clocks.variance[OFFSET] * LIGHT_M_PER_S**2, 1e-12, vague_m2)
    bias_m = clocks.value[OFFSET] * LIGHT_M_PER_S
    return evidence, replace(prior, bias_m=bias_m, bias_variance_m2=variance_m2)


def with_delays(evidence: Evidence, prior: Prior, links: Links) -> tuple[Evidence, Prior]:
    """The bias is the antenna delay, expected to be like the neighbours'.

    A neighbour that has no estimate yet is taken to have the same delay as this node.
    """
    tells = _tells_bias(evidence.peers) & evidence.usable
    count = links.total(tells.astype(float))
    mean_m = links.total(tells * evidence.peers.mean(-1)) / np.maximum(count, 1)
    doubt_m2 = links.total(tells * evidence.peers.variance(-1)) / np.maximum(count, 1)
    evidence = replace(
        evidence,
        variance_m2=evidence.variance_m2 + ~tells * 2 * DELAY_SPREAD_M**2,
        gain=np.where(tells, 1.0, 2.0),
        peer_gain=tells.astype(float),
    )
    variance_m2 = np.where(count > 0, DELAY_SPREAD_M**2 + doubt_m2, NO_PRIOR_M2)
    return evidence, replace(prior, bias_m=mean_m, bias_variance_m2=variance_m2)


def _tells_bias(peers: Peers) -> Bools:
    return (peers.count > 0) & np.less(peers.variance(-1), VAGUE_M**2)

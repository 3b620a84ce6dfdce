"""The solver's equations: what each link's fit says of its length and its two clocks."""

import numpy as np

from coordinator.central.equations import RATE, Equations, Kind, Model
from node.links.measured import Links
from protocol.arrays import Floats, Ints, Records
from protocol.instants import LIGHT_M_PER_S, PS_PER_S

LEAST_SIGMA_M = 1e-6


def observe(model: Model, links: Links) -> tuple[Equations, Ints]:
    """The equations, and the link of each. `links` hold each link twice; it counts once."""
    kinds = [_offsets, _rates]
    if not model.settings.queued:
        kinds += [_ranges, _pseudoranges]
    equations, used = zip(*(kind(model, links) for kind in kinds), strict=True)
    return sum(equations[1:], equations[0]), np.concatenate(used)


def _offsets(model: Model, links: Links) -> tuple[Equations, Ints]:
    """This end's clock minus the peer's, at the fit's instant."""
    fit = links.fit
    k, own, peer, sigma_m = _measured(links, fit.offset_variance_s2 * LIGHT_M_PER_S**2)
    own_s, offset_s = fit.at_s[k], fit.offset_s[k]
    terms = model.clock(own, own_s, 1.0) + model.clock(peer, own_s - offset_s, -1.0)
    return model.equations(Kind.OFFSET, (own, peer), offset_s * LIGHT_M_PER_S, sigma_m, *terms), k


def _rates(model: Model, links: Links) -> tuple[Equations, Ints]:
    """The link's rate = this end's − (1 − the link's) × the peer's."""
    k, own, peer, sigma_m = _measured(links, links.fit.rate_variance * LIGHT_M_PER_S**2)
    rate = links.fit.rate[k]
    terms = (own, RATE, 1.0), (peer, RATE, rate - 1)
    return model.equations(Kind.RATE, (own, peer), rate * LIGHT_M_PER_S, sigma_m, *terms), k


def _ranges(model: Model, links: Links) -> tuple[Equations, Ints]:
    fit = links.fit
    variance_m2, half_gap_s = fit.range_variance_m2, np.zeros(len(links))
    if model.stamped and model.settings.skew_sigma:
        # A single exchange cannot take the clocks' rates out of its range, but the network can.
        rateless = np.isinf(fit.rate_variance)
        gap_s = _mean_s(links, links.heard, "rx_ps") - _mean_s(links, links.told, "tx_ps")
        half_gap_s = rateless * gap_s / 2
        variance_m2 = np.where(rateless, fit.offset_variance_s2 * LIGHT_M_PER_S**2, variance_m2)
    # On the peer's clock the gap is shorter by the apparent round trip.
    peer_half_gap_s = half_gap_s - (half_gap_s != 0) * fit.range_m / LIGHT_M_PER_S
    k, own, peer, sigma_m = _measured(links, variance_m2)
    drifts = (own, RATE, half_gap_s[k]), (peer, RATE, -peer_half_gap_s[k])
    delays = model.delays(own, peer) if model.settings.calibrate else ()
    return model.equations(Kind.PATH, (own, peer), fit.range_m[k], sigma_m, *drifts, *delays), k


def _pseudoranges(model: Model, links: Links) -> tuple[Equations, Ints]:
    """The distance, plus the receiver's clock minus the sender's."""
    fit = links.fit
    k, own, peer, sigma_m = _measured(links, fit.pseudorange_variance_m2)
    sign, pseudorange_m, own_s = fit.direction[k], fit.pseudorange_m[k], fit.at_s[k]
    peer_s = own_s - sign * pseudorange_m / LIGHT_M_PER_S
    terms = model.clock(own, own_s, sign) + model.clock(peer, peer_s, -sign)
    delays = model.delays(own, peer) if model.settings.calibrate else ()
    return model.equations(Kind.PATH, (own, peer), pseudorange_m, sigma_m, *terms, *delays), k


def _measured(links: Links, variance_m2: Floats) -> tuple[Ints, Ints, Ints, Floats]:
    """The links with a finite variance, each once; their two ends; and their sigmas."""
    k = np.flatnonzero((links.node < links.peer) & np.isfinite(variance_m2))
    return k, links.node[k], links.peer[k], np.maximum(np.sqrt(variance_m2[k]), LEAST_SIGMA_M)


def _mean_s(links: Links, rows: Records, stamp: str) -> Floats:
    total_s = np.bincount(rows["link"], rows[stamp] / PS_PER_S, len(links))
    return total_s / np.maximum(np.bincount(rows["link"], minlength=len(links)), 1)

"""The solver's equations: what each link's fit says of its length and its two clocks."""

import numpy as np

from coordinator.central.equations import RATE, Equations, Kind, Model
from node.links.measured import Links
from protocol.arrays import Floats, Ints, Records
from protocol.instants import LIGHT_M_PER_S, PS_PER_S

LEAST_SIGMA_M = 1e-6


def observe(model: Model, links: Links) -> tuple[Equations, Ints]:
    """The equations, and the link of each. `links` hold each link twice; it counts once."""
    fit, once = links.fit, links.node < links.peer
    own_s = fit.at_s
    offset_variance_m2 = fit.offset_variance_s2 * LIGHT_M_PER_S**2
    range_variance_m2, half_gap_s = fit.range_variance_m2, np.zeros(len(links))
    if model.stamped and model.settings.skew_sigma:
        # A single exchange cannot take the clocks' rates out of its range, but the network can.
        rateless = np.isinf(fit.rate_variance)
        gap_s = _mean_s(links, links.heard, "rx_ps") - _mean_s(links, links.told, "tx_ps")
        half_gap_s = rateless * gap_s / 2
        range_variance_m2 = np.where(rateless, offset_variance_m2, range_variance_m2)

    used: list[Ints] = []

    def usable(variance: Floats) -> tuple[Ints, tuple[Ints, Ints], Floats]:
        k = np.flatnonzero(once & np.isfinite(variance))
        used.append(k)
        return k, (links.node[k], links.peer[k]), np.maximum(np.sqrt(variance[k]), LEAST_SIGMA_M)

    k, (own, peer), sigma_m = usable(offset_variance_m2)
    terms = model.clock(own, own_s[k], 1.0) + model.clock(peer, (own_s - fit.offset_s)[k], -1.0)
    offset_m = fit.offset_s[k] * LIGHT_M_PER_S
    equations = model.equations(Kind.OFFSET, (own, peer), offset_m, sigma_m, *terms)

    k, (own, peer), sigma_m = usable(fit.rate_variance * LIGHT_M_PER_S**2)
    rates = (own, RATE, 1.0), (peer, RATE, fit.rate[k] - 1)
    rate_m = fit.rate[k] * LIGHT_M_PER_S
    equations += model.equations(Kind.RATE, (own, peer), rate_m, sigma_m, *rates)
    if model.settings.queued:
        return equations, np.concatenate(used)

    k, (own, peer), sigma_m = usable(range_variance_m2)
    # On the peer's clock the gap is shorter by the apparent round trip.
    peer_half_gap_s = half_gap_s - (half_gap_s != 0) * fit.range_m / LIGHT_M_PER_S
    drifts = (own, RATE, half_gap_s[k]), (peer, RATE, -peer_half_gap_s[k])
    delays = model.delays(own, peer) if model.settings.calibrate else ()
    equations += model.equations(Kind.PATH, (own, peer), fit.range_m[k], sigma_m, *drifts, *delays)

    k, (own, peer), sigma_m = usable(fit.pseudorange_variance_m2)
    sign, pseudorange_m = fit.direction[k], fit.pseudorange_m[k]
    peer_s = own_s[k] - sign * pseudorange_m / LIGHT_M_PER_S
    terms = model.clock(own, own_s[k], sign) + model.clock(peer, peer_s, -sign)
    delays = model.delays(own, peer) if model.settings.calibrate else ()
    equations += model.equations(Kind.PATH, (own, peer), pseudorange_m, sigma_m, *terms, *delays)
    return equations, np.concatenate(used)


def _mean_s(links: Links, rows: Records, stamp: str) -> Floats:
    total_s = np.bincount(rows["link"], rows[stamp] / PS_PER_S, len(links))
    return total_s / np.maximum(np.bincount(rows["link"], minlength=len(links)), 1)

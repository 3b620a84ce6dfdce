"""The Sync paper's Bayesian Cramér-Rao bound, and its condition for belief propagation to converge.

Both take a network and the packets of its last time step, as in `Outcome.measurements`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from coordinator.network import Network
from node.estimators.clocks.lines import relations
from node.links.measured import links_from
from protocol.arrays import Floats, Ints, Records
from protocol.errors import InputError
from protocol.instants import LIGHT_M_PER_S, PPM, PS_PER_S
from protocol.records import is_stamped

MAX_CLOCKS = 2000  # the matrices are dense
NO_PRIOR_OFFSET_S = 1e3  # stands for no prior


@dataclass(frozen=True)
class ClockBound:
    """The root of the mean bound over the nodes that are not masters."""

    offset_s: float
    skew_ppm: float | None  # None where the rates are known


def bayesian_bound(network: Network, rows: Records) -> ClockBound:
    """Sync V and appendix B: the bound on β and α when every link's delay is known."""
    settings, truth = network.plan.settings, network.truth
    _check(network, rows)
    if settings.sigma_m is None or truth is None or truth.offset_s is None or truth.skew is None:
        raise InputError("the Bayesian bound needs the true clocks and the level of the noise")
    sigma_s = settings.sigma_m / LIGHT_M_PER_S
    offset_s, rate = truth.offset_s[-1], 1 + truth.skew[-1]
    sender, receiver = rows["sender"].astype(np.int64), rows["receiver"].astype(np.int64)
    # Sync (3): rx = (tx − β_i) α_j / α_i + β_j + Δ α_j, with a sigma of α_j σ. Its derivatives by
    # (β, α), over that sigma, are ±(1, t) / (α σ) at each end's own true instant t.
    jacobians = []
    for node, stamp, sign in ((receiver, "rx_ps", 1), (sender, "tx_ps", -1)):
        time_s = (rows[stamp] / PS_PER_S - offset_s[node]) / rate[node]
        jacobians.append(sign * np.c_[np.ones(len(rows)), time_s] / (rate[node, None] * sigma_s))
    information = _information(network, receiver, sender, *jacobians)
    unknowns = _unknowns(network)
    # Sync (13): the prior, and the trace term of (14), since the sigma depends on α_j
    diagonal = np.zeros((len(rate), 2)) + _prior(network)
    diagonal[:, 1] += 2 * np.bincount(receiver, minlength=len(rate)) / rate**2
    information += np.diag(diagonal.ravel()[unknowns])
    scale = np.diag(information) ** -0.5
    # The ridge keeps a group that no master reaches from making the matrix singular in float64.
    scaled = information * np.outer(scale, scale) + 1e-14 * np.eye(len(scale))
    variance = np.diag(np.linalg.inv(scaled)) * scale**2
    offset_s2, skew2 = (variance[unknowns % 2 == kind] for kind in (0, 1))
    skew_ppm = float(np.sqrt(skew2.mean()) / PPM) if len(skew2) else None
    return ClockBound(float(np.sqrt(offset_s2.mean())), skew_ppm)


def spectral_radius(network: Network, rows: Records) -> float:
    """Sync (31): ρ(I − S Σ⁻¹ Sᵀ), where S makes each node's own block the identity."""
    _check(network, rows)
    plan = network.plan
    links = links_from(plan, rows)
    link = relations(links.fit)
    node, peer = plan.node, plan.peer
    # ρ is the same for any choice of each node's two unknowns. Take its offset in the middle of
    # its packets, and its slope: the paper's θ' would leave the blocks all but singular.
    weight = link.has_offset.astype(float)
    middle_s = links.total(weight * link.at_s) / np.maximum(links.total(weight), 1)
    sigma = np.sqrt(np.r_[link.offset_variance_s2, link.slope_variance])[:, None]
    # The Jacobian at each end has a row for every link's offset, then one for every link's slope.
    zero, one = np.zeros(len(node)), np.ones(len(node))
    own = np.r_[np.c_[one, link.at_s - middle_s[node]], np.c_[zero, one]]
    peer_at_s = link.at_s - link.offset_s - middle_s[peer]
    peers = np.r_[np.c_[one, peer_at_s], np.c_[zero, 1 - link.slope]]
    # Sync (6), with each link seen from both of its ends
    ends = np.tile(node, 2), np.tile(peer, 2)
    information = _information(network, *ends, own / sigma, -peers / sigma) / 2
    size = 2 if plan.settings.skew_sigma else 1
    offset_precision, slope_precision = _prior(network)
    whitening = np.zeros_like(information)
    for index, at_s in enumerate(middle_s[~plan.nodes.master]):
        block = np.s_[index * size : (index + 1) * size]
        # Sync (9)
        prior = offset_precision * np.outer([1, -at_s], [1, -at_s]) + np.diag([0, slope_precision])
        information[block, block] += prior[:size, :size]
        whitening[block, block] = np.linalg.inv(np.linalg.cholesky(information[block, block]))
    remainder = np.eye(len(information)) - whitening @ information @ whitening.T
    return float(np.abs(np.linalg.eigvalsh(remainder)).max())


def _check(network: Network, rows: Records) -> None:
    if not is_stamped(rows):
        raise InputError("the theory of clocks needs time stamps, but there are only ranges")
    clocks = int(np.sum(~network.plan.nodes.master))
    if not 1 <= clocks <= MAX_CLOCKS:
        raise InputError(f"the theory of clocks takes 1 to {MAX_CLOCKS:,} clocks, not {clocks:,}")


def _prior(network: Network) -> Floats:
    """The precisions of offset and skew. A known skew is no unknown, so its value is not used."""
    settings = network.plan.settings
    return np.power(
        [settings.offset_sigma_s or NO_PRIOR_OFFSET_S, settings.skew_sigma or 1.0], -2.0
    )


def _unknowns(network: Network) -> Ints:
    """The unknown columns. Node k has 2k for its offset and 2k + 1 for its skew."""
    free = ~network.plan.nodes.master
    return np.flatnonzero(np.c_[free, free & (network.plan.settings.skew_sigma > 0)])


def _information(network: Network, node: Ints, peer: Ints, own: Floats, peers: Floats) -> Floats:
    """JᵀJ over the unknowns, where each row of J has two entries at each of two nodes."""
    columns = np.c_[2 * node, 2 * node + 1, 2 * peer, 2 * peer + 1]
    entries = np.c_[own, peers].ravel(), (np.repeat(np.arange(len(node)), 4), columns.ravel())
    shape = len(node), 2 * len(network.plan.nodes)
    jacobian = sparse.csc_array(entries, shape)[:, _unknowns(network)]
    information: Floats = (jacobian.T @ jacobian).toarray()
    return information

"""The Cramér-Rao bound on positions and clocks, for the measurements that were really taken."""

import numpy as np
from scipy import sparse

from coordinator.central.descent import whitened
from coordinator.central.equations import LEAD, RATE, Model
from coordinator.central.inverse import Inverse
from coordinator.network import Network
from coordinator.referee.oracle import true_noise_m
from node.plan import Plan
from node.settings import VAGUE_OFFSET_S
from protocol.arrays import Floats, Records
from protocol.instants import LIGHT_M_PER_S, PPM


def bounds(network: Network, rows: Records, step: int) -> dict[str, float | None]:
    """Root mean bounds, by the names in `Score`; none unless all positions and the noise are known.

    The anchors' survey errors enter too, and so do the run's priors, which matter only for a node
    that the measurements do not fix.
    """
    plan, truth = network.plan, network.truth
    sigma_m = true_noise_m(network, rows)
    if truth is None or sigma_m is None or network.wall:
        return {}
    model = Model(plan, rows)
    state, free = model.state_at(truth.position_m[step]), model.free
    if np.isnan(state).any():
        return {}
    # With its epoch at reference time 0, a clock's lead and rate are its offset and skew.
    model.epoch_s[:] = 0 if truth.offset_s is None else truth.offset_s[step]
    jacobian = whitened(model.raw(rows, sigma_m), state, free, np.ones(len(rows)))
    prior_sigma_m = _prior_sigmas_m(plan, free.shape)
    # bound = (Jᵀ J + the priors' information)⁻¹
    inverse = Inverse(jacobian.T @ jacobian + sparse.diags_array(prior_sigma_m[free] ** -2), free)
    agent = np.r_[~plan.nodes.anchor, False][:, None]
    parts = {
        "position_bound_m": (model.mask(slice(LEAD)) & agent, 1.0),
        "clock_bound_s": (model.mask(LEAD), LIGHT_M_PER_S),
        "skew_bound_ppm": (model.mask(RATE), LIGHT_M_PER_S * PPM),
    }
    figures: dict[str, float | None] = {}
    for name, (columns, unit) in parts.items():
        trace, count = inverse.trace(columns), (columns & free).any(axis=1).sum()
        figures[name] = float(np.sqrt(trace / count) / unit) if trace > 0 else None
    return figures


def _prior_sigmas_m(plan: Plan, shape: tuple[int, ...]) -> Floats:
    """For each element of the central solver's state, whose clocks are scaled by c."""
    nodes, settings = plan.nodes, plan.settings
    sigma_m = np.full(shape, settings.prior_sigma_m)
    sigma_m[:-1, :LEAD][nodes.known] = nodes.survey_sigma_m[nodes.known]
    sigma_m[:, LEAD] = (settings.offset_sigma_s or VAGUE_OFFSET_S) * LIGHT_M_PER_S
    sigma_m[:, RATE] = settings.skew_sigma * LIGHT_M_PER_S
    return sigma_m

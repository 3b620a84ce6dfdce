"""The best that an estimator could do, for tests and studies. It is shown the truth."""

import numpy as np

from coordinator.central.descent import descend, fit_clocks, squares
from coordinator.central.equations import LEAD, Model
from coordinator.network import Network
from node.estimates import Status, blank_estimates
from protocol.arrays import Floats, Records
from protocol.errors import InputError
from protocol.instants import LIGHT_M_PER_S


def oracle(network: Network, measurements: Records) -> Records:
    """Plain least squares over every measurement of the last step, started at the truth.

    It knows each path's noise and fixed delay, the clocks' priors and the anchors' survey errors.
    It gives no covariances.
    """
    if network.truth is None:
        raise InputError("the oracle needs the true positions")
    plan = network.plan
    model = Model(plan, measurements)
    sigma_m = true_noise_m(network, measurements)
    equations = model.raw(measurements, np.ones(len(measurements)) if sigma_m is None else sigma_m)
    if network.medium:
        links = plan.find_links(measurements["receiver"], measurements["sender"])
        equations.value_m[:] -= network.medium.paths["delay_s"][links] * LIGHT_M_PER_S
    equations += model.priors()
    true_m = network.truth.position_m[-1]
    state = model.state_at(np.where(np.isnan(true_m), plan.settings.prior_mean_m, true_m))
    state = fit_clocks(equations, state, model.free)
    state = descend(equations, state, model.free, squares, 1e-7)
    estimates = blank_estimates(plan.nodes)
    estimates["status"] = Status.LOCATED
    estimates["position_m"] = state[:-1, :LEAD]
    if model.stamped:
        estimates["offset_s"], estimates["skew"] = model.offset_and_skew(state)
    return estimates


def true_noise_m(network: Network, rows: Records) -> Floats | None:
    """The sigma of each row, unless one is not known."""
    plan = network.plan
    if network.medium:
        paths = network.medium.paths[plan.find_links(rows["receiver"], rows["sender"])]
        sigma_m: Floats = np.hypot(paths["sigma_m"], paths["jitter_s"] * LIGHT_M_PER_S)
        return sigma_m
    given_m = rows["sigma_m"] if "sigma_m" in (rows.dtype.names or ()) else np.zeros(len(rows))
    sigma_m = np.where(given_m > 0, given_m, plan.settings.sigma_m or 0.0).astype(float)
    return sigma_m if sigma_m.all() else None

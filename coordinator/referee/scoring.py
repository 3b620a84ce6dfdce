"""Errors against the truth. Every agent that has truth counts, whatever its status."""

from dataclasses import dataclass

import numpy as np

from coordinator.network import Network
from coordinator.referee.alignment import best_fit
from node.estimates import Status
from node.estimators.registry import load
from node.settings import Nodes, prior_positions_m
from protocol.arrays import Floats, Records
from protocol.instants import PPM
from protocol.records import is_stamped

OUTAGE_M = 1.0
CHI2_95 = np.array([0.0, 3.841459, 5.991465, 7.814728])  # by degrees of freedom


@dataclass(frozen=True)
class Errors:
    """Estimate minus truth for each of N nodes, and NaN where a node is not scored."""

    position_m: Floats  # (N, D)
    offset_s: Floats
    skew: Floats
    true_m: Floats  # (N, D) the truth that was used, in the estimates' frame

    @property
    def distance_m(self) -> Floats:
        """Over the coordinates that have truth."""
        squares = np.nansum(self.position_m**2, axis=1)
        return np.where(np.isnan(self.position_m[:, 0]), np.nan, np.sqrt(squares))

    def summary(self) -> dict[str, float | None]:
        distance_m = self.distance_m
        scored = distance_m[~np.isnan(distance_m)]
        return {
            "position_rmse_m": rms(distance_m),
            "outage_1m": float(np.mean(scored > OUTAGE_M)) if len(scored) else None,
            "clock_rmse_s": rms(self.offset_s),
            "skew_rmse_ppm": rms(self.skew / PPM),
        }


def errors_of(network: Network, estimates: Records, step: int) -> Errors:
    """A node without an estimate is scored at the prior's mean."""
    plan, truth, kind = network.plan, network.truth, load(network.plan.algorithm)
    nodes, settings = plan.nodes, plan.settings
    position_m = np.full(nodes.position_m.shape, np.nan)
    true_m = truth.position_m[step] if truth else position_m.copy()
    offset_s, skew = np.full((2, len(nodes)), np.nan)
    if truth and kind.locates and not network.wall:
        prior_m = prior_positions_m(nodes, settings)
        guess_m = np.where(np.isnan(estimates["position_m"]), prior_m, estimates["position_m"])
        if network.gauge:
            located = estimates["status"] == Status.LOCATED
            true_m = best_fit(network.gauge, true_m, guess_m, located)
        position_m = np.where(network.agent[:, None], guess_m - true_m, np.nan)
    stamped = is_stamped(plan.recorded)
    if truth and truth.offset_s is not None and truth.skew is not None:
        if kind.synchronises and stamped:
            offset_s = np.nan_to_num(estimates["offset_s"]) - truth.offset_s[step]
            if settings.skew_sigma or truth.skew.any():
                skew = np.nan_to_num(estimates["skew"]) - truth.skew[step]
        if kind.masterless:
            # Measure both on the common time, which may start seconds away from the reference.
            rate = 1 + np.nan_to_num(estimates["skew"])
            offset_s, skew = offset_s / rate, skew / rate
            offset_s, skew = offset_s - offset_s.mean(), skew - skew.mean()
        else:
            offset_s[nodes.master] = skew[nodes.master] = np.nan
    return Errors(position_m, offset_s, skew, true_m)


def coverage_95(nodes: Nodes, estimates: Records, error_m: Floats) -> float | None:
    """The share of located agents whose 95% ellipse holds the truth."""
    inside = inside_95(nodes, estimates, error_m)
    return None if np.isnan(inside).all() else float(np.nanmean(inside))


def inside_95(nodes: Nodes, estimates: Records, error_m: Floats) -> Floats:
    """(N,): 1 where a located agent's 95% ellipse holds the truth, 0 where not, and else NaN.

    It is the marginal ellipse of the coordinates that were estimated and have truth. An agent that
    states no usable covariance counts as outside.
    """
    covariance_m2 = estimates["covariance_m2"]
    refined = (nodes.survey_sigma_m > 0) & (np.einsum("nii->ni", covariance_m2) > 0)
    axes = ~np.isnan(error_m) & (~nodes.known | refined)
    scored = (estimates["status"] == Status.LOCATED) & axes.any(axis=1)
    axes, error_m = axes[scored], np.where(axes, error_m, 0.0)[scored]
    both = axes[:, :, None] & axes[:, None, :]
    marginal_m2 = np.where(both, covariance_m2[scored], np.eye(axes.shape[1]))
    marginal_m2[~np.isfinite(marginal_m2).all(axis=(1, 2))] = 0.0
    variance_m2, directions = np.linalg.eigh(marginal_m2)
    with np.errstate(all="ignore"):  # a covariance may be singular
        square = np.sum(np.einsum("nij,ni->nj", directions, error_m) ** 2 / variance_m2, axis=1)
    inside = np.full(len(nodes), np.nan)
    inside[scored] = (variance_m2 > 0).all(axis=1) & (square <= CHI2_95[axes.sum(axis=1)])
    return inside


def rms(values: Floats) -> float | None:
    values = values[~np.isnan(values)]
    return float(np.sqrt(np.mean(values**2))) if len(values) else None

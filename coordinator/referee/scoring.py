"""Errors against the truth. Every agent that has truth counts, whatever its status."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coordinator.engines.outcome import PeriodSnapshot
from coordinator.network import ContinuousNetwork, Network
from coordinator.referee.alignment import best_fit
from coordinator.result import PeriodProgress
from node.estimates import Status
from node.estimators.registry import load
from node.settings import Nodes, prior_positions_m
from protocol.arrays import Floats, Records
from protocol.instants import PPM, PS_PER_S
from protocol.records import is_stamped

OUTAGE_M = 1.0
CHI2_95 = np.array([0.0, 3.841459, 5.991465, 7.814728])  # by degrees of freedom
MAX_ERROR_M = 1e15  # a diverged estimate counts as no worse, so that running sums stay finite


@dataclass(frozen=True)
class Errors:
    """Estimate minus truth for each of N nodes, and NaN where a node is not scored."""

    position_m: Floats  # (N, D)
    offset_s: Floats
    skew: Floats
    true_m: Floats  # (N, D) the truth that was used, in the estimates' frame

    @cached_property
    def distance_m(self) -> Floats:
        """Over the coordinates that have truth."""
        squares = np.nansum(self.position_m**2, axis=1)
        return np.where(np.isnan(self.position_m[:, 0]), np.nan, np.sqrt(squares))

    @property
    def outage(self) -> Floats:
        """1 where a node is off by more than `OUTAGE_M`, and 0 where it is not."""
        return np.where(np.isnan(self.distance_m), np.nan, self.distance_m > OUTAGE_M)

    def summary(self) -> dict[str, float | None]:
        """The figures that `Progress` and `Score` share."""
        return {
            "position_rmse_m": rms(self.distance_m),
            "outage_1m": mean(self.outage),
            "clock_rmse_s": rms(self.offset_s),
            "skew_rmse_ppm": rms(self.skew / PPM),
        }


@dataclass(frozen=True)
class ScoredPeriod:
    """A snapshot against the truth. A node that reported nothing is lost, and has no error."""

    snapshot: PeriodSnapshot
    errors: Errors
    inside: Floats  # (N,) as `inside_95` gives it
    progress: PeriodProgress

    @property
    def estimates(self) -> Records:
        return self.snapshot.estimates


def errors_of(network: Network, estimates: Records, step: int) -> Errors:
    """In one time step of a finite run."""
    position_m, true_m = _position_errors_m(network, estimates, step)
    offset_s, skew = _clock_errors(network, estimates, step)
    return Errors(position_m, offset_s, skew, true_m)


def _position_errors_m(network: Network, estimates: Records, step: int) -> tuple[Floats, Floats]:
    """The errors and the truth. A node without an estimate is scored at the prior's mean."""
    plan = network.plan
    unscored_m = np.full(plan.nodes.position_m.shape, np.nan)
    if network.truth is None:
        return unscored_m, unscored_m.copy()
    true_m = network.truth.position_m[step]
    if network.wall or not load(plan.algorithm).locates:
        return unscored_m, true_m
    prior_m = prior_positions_m(plan.nodes, plan.settings)
    guess_m = np.where(np.isnan(estimates["position_m"]), prior_m, estimates["position_m"])
    if network.gauge:
        true_m = best_fit(network.gauge, true_m, guess_m, estimates["status"] == Status.LOCATED)
    return np.where(network.agent[:, None], guess_m - true_m, np.nan), true_m


def _clock_errors(network: Network, estimates: Records, step: int) -> tuple[Floats, Floats]:
    """Of offset and skew. A clock without an estimate is scored as if it were left alone."""
    plan, truth, estimator = network.plan, network.truth, load(network.plan.algorithm)
    offset_s, skew = np.full((2, len(plan.nodes)), np.nan)
    if truth is None or truth.offset_s is None or truth.skew is None:
        return offset_s, skew
    if estimator.synchronises and is_stamped(plan.recorded):
        offset_s = np.nan_to_num(estimates["offset_s"]) - truth.offset_s[step]
        if plan.settings.skew_sigma or truth.skew.any():
            skew = np.nan_to_num(estimates["skew"]) - truth.skew[step]
    if estimator.masterless:
        # Measure both on the common time, which may start seconds away from the reference.
        rate = 1 + np.nan_to_num(estimates["skew"])
        offset_s, skew = offset_s / rate, skew / rate
        return offset_s - offset_s.mean(), skew - skew.mean()
    offset_s[plan.nodes.master] = skew[plan.nodes.master] = np.nan
    return offset_s, skew


def period_errors(network: ContinuousNetwork, snapshot: PeriodSnapshot) -> Errors:
    """A node without a position counts at the prior's mean, and one without time at its own."""
    nodes, medium, estimates = network.nodes, network.medium, snapshot.estimates
    when = nodes.number, snapshot.period, snapshot.at_ps

    true_m = medium.position_m(*when)
    prior_m = prior_positions_m(nodes, network.settings)
    guess_m = np.where(np.isfinite(estimates["position_m"]), estimates["position_m"], prior_m)
    placed = snapshot.reported & ~nodes.anchor & (not network.settings.queued)
    position_m = np.where(placed[:, None], guess_m - true_m, np.nan)

    timed = snapshot.reported & ~nodes.master & (not medium.ranging)
    untimed = timed & np.isnan(estimates["offset_s"])
    reference_ps = estimates["reference_ps"]
    if untimed.any():
        reference_ps = np.where(untimed, medium.stamp(*when), reference_ps)
    # An offset that is too large makes the reference time too early.
    offset_s = np.where(timed, (snapshot.at_ps - reference_ps) / PS_PER_S, np.nan)
    skew = np.where(timed, np.nan_to_num(estimates["skew"]) - medium.skew(*when), np.nan)
    return Errors(position_m.clip(-MAX_ERROR_M, MAX_ERROR_M), offset_s, skew.clip(-1, 1), true_m)


def coverage_95(nodes: Nodes, estimates: Records, error_m: Floats) -> float | None:
    """The share of located agents whose 95% ellipse holds the truth."""
    return mean(inside_95(nodes, estimates, error_m))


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
    # The squared Mahalanobis distance eᵀ C⁻¹ e, along the eigenvectors of C
    with np.errstate(all="ignore"):  # a covariance may be singular
        square = np.sum(np.einsum("nij,ni->nj", directions, error_m) ** 2 / variance_m2, axis=1)
    inside = np.full(len(nodes), np.nan)
    inside[scored] = (variance_m2 > 0).all(axis=1) & (square <= CHI2_95[axes.sum(axis=1)])
    return inside


def mean(values: Floats) -> float | None:
    """Of the values that are not NaN, if there are any."""
    values = values[~np.isnan(values)]
    return float(np.mean(values)) if len(values) else None


def rms(values: Floats) -> float | None:
    mean_square = mean(values**2)
    return None if mean_square is None else math.sqrt(mean_square)

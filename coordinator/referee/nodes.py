"""Arrays of estimates as the nodes and tracks of a result, in the user's coordinates and time."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from coordinator.network import Corrections, Network
from coordinator.referee.scoring import Errors
from coordinator.result import Clock, Frame, NodeResult, TrackPoint
from node.estimates import Status
from node.estimators.registry import load
from protocol.arrays import Bools, Floats, Records
from protocol.instants import PPM, PS_PER_S

STATUS_NAMES: dict[int, Any] = {status: status.name.lower() for status in Status}


def node_results(
    network: Network,
    estimates: Records,
    step: int,
    errors: Errors,
    reasons: dict[int, str],
    start_ps: int | None,
) -> list[NodeResult]:
    """`start_ps` is the host's time at the start, under wall timing."""
    nodes = network.plan.nodes
    origins_ps = network.origins_ps if start_ps is None else (start_ps,) * len(nodes)
    reference_ps = origins_ps[int(np.argmax(nodes.master))]
    at_ps = reference_ps + step * network.plan.schedule.step_ps
    if network.corrections:
        estimates = _corrected(estimates, network.corrections)
    timed = np.isfinite(estimates["offset_s"]) & load(network.plan.algorithm).synchronises
    if network.gauge:
        reasons = {node: network.gauge.reasons.get(node, why) for node, why in reasons.items()}
    clocks = [
        clock_of(estimates[k], at_ps, origins_ps[k] - reference_ps) if has_clock else None
        for k, has_clock in enumerate(timed.tolist())
    ]
    return listed_nodes(
        network.ids, network.agent, network.origin_m, estimates, errors, clocks, reasons
    )


def _corrected(estimates: Records, corrections: Corrections) -> Records:
    estimates, measured = estimates.copy(), ~np.isnan(corrections.delay_m)
    estimates["offset_s"][corrections.clockless] = np.nan
    estimates["offset_variance_s2"] += corrections.wander[:, 0]
    estimates["skew_variance"] += corrections.wander[:, 1]
    estimates["delay_m"][measured] = corrections.delay_m[measured]
    return estimates


def listed_nodes(
    ids: Sequence[str],
    agent: Bools,
    origin_m: Floats,
    estimates: Records,
    errors: Errors,
    clocks: Sequence[Clock | None],
    reasons: dict[int, str],
) -> list[NodeResult]:
    columns: dict[str, Iterable[Any]] = {
        "id": ids,
        "role": np.where(agent, "agent", "anchor").tolist(),
        "status": [STATUS_NAMES[status] for status in estimates["status"].tolist()],
        "position": _listed(estimates["position_m"] + origin_m),
        "covariance": _listed(estimates["covariance_m2"]),
        "alternatives": [
            other or [] for other in _listed(estimates["alternative_m"][:, None] + origin_m)
        ],
        "clock": clocks,
        "antenna_delay_m": _listed(estimates["delay_m"]),
        "reason": map(reasons.get, range(len(ids))),
        "true_position": [
            [value for value in place if math.isfinite(value)] or None
            for place in (errors.true_m + origin_m).tolist()
        ],
        "clock_error_s": _listed(errors.offset_s),
    }
    if "velocity_m_per_s" in (estimates.dtype.names or ()):
        columns["velocity"] = _listed(estimates["velocity_m_per_s"])
    rows = zip(*columns.values(), strict=True)
    return [NodeResult(**dict(zip(columns, row, strict=True))) for row in rows]


def frame_of(network: Network) -> Frame | None:
    if network.gauge is None:
        return None
    ids = [network.ids[node] for node in network.gauge.nodes]
    return Frame(**dict(zip(Frame.model_fields, ids, strict=False)))


def track_points(network: Network, by_step: Mapping[int, Records]) -> list[TrackPoint]:
    points = []
    for step, estimates in by_step.items():
        position_m, true_m = estimates["position_m"] + network.origin_m, _truth_m(network, step)
        for k in np.flatnonzero(network.agent):
            place = dict(zip(("x", "y", "z"), map(_number, position_m[k]), strict=False))
            place |= zip(("true_x", "true_y", "true_z"), map(_number, true_m[k]), strict=False)
            status = STATUS_NAMES[estimates["status"][k]]
            points.append(TrackPoint(step=step, id=network.ids[k], status=status, **place))
    return points


def _truth_m(network: Network, step: int) -> Floats:
    if network.truth is None:
        return np.full(network.plan.nodes.position_m.shape, np.nan)
    true_m: Floats = network.truth.position_m[step] + network.origin_m
    return true_m


def clock_of(row: Any, at_ps: int, shift_ps: int) -> Clock | None:
    if _number(row["offset_s"] * PS_PER_S) is None:
        return None
    offset_sigma_ps = _number(np.sqrt(abs(row["offset_variance_s2"])) * PS_PER_S)
    skew_ppm = _number(row["skew"] / PPM)
    skew_sigma_ppm = _number(np.sqrt(abs(row["skew_variance"])) / PPM)
    return Clock(
        at_ps=at_ps,
        offset_ps=shift_ps + round(float(row["offset_s"]) * PS_PER_S),
        offset_sigma_ps=None if offset_sigma_ps is None else round(offset_sigma_ps),
        skew_ppm=skew_ppm or 0.0,
        skew_sigma_ppm=0.0 if skew_ppm is None else skew_sigma_ppm,
    )


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _listed(values: Floats) -> list[Any]:
    """Each node's values, or None where any is not finite."""
    sound = np.isfinite(values.reshape(len(values), -1).sum(axis=1)).tolist()
    return [row if whole else None for row, whole in zip(values.tolist(), sound, strict=True)]

"""Arrays of estimates as the nodes of a result, in the user's coordinates and time."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from coordinator.network import ContinuousNetwork, Corrections, Network
from coordinator.referee.scoring import Errors, ScoredPeriod
from coordinator.result import Clock, Frame, NodeResult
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
    """The nodes of a finite run. `start_ps` is the host's time at the start, under wall timing."""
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
        _clock(estimates[k], at_ps, origins_ps[k] - reference_ps) if has_clock else None
        for k, has_clock in enumerate(timed.tolist())
    ]
    return _node_results(
        network.ids, network.agent, network.origin_m, estimates, errors, clocks, reasons
    )


def _corrected(estimates: Records, corrections: Corrections) -> Records:
    estimates = estimates.copy()
    measured = ~np.isnan(corrections.delay_m)
    estimates["offset_s"][corrections.clockless] = np.nan
    estimates["offset_variance_s2"] += corrections.wander[:, 0]
    estimates["skew_variance"] += corrections.wander[:, 1]
    estimates["delay_m"][measured] = corrections.delay_m[measured]
    return estimates


def period_nodes(network: ContinuousNetwork, last: ScoredPeriod) -> list[NodeResult]:
    """The nodes of a continuous run, as they were in that period."""
    medium, snapshot = network.medium, last.snapshot
    start_ps = network.origin_ps + (snapshot.period - 1) * medium.period_ps
    after_ps = (snapshot.at_ps - medium.start_ps(snapshot.period)).tolist()
    clocks = [
        None if medium.ranging else _clock(row, start_ps + row_ps, 0)
        for row, row_ps in zip(last.estimates, after_ps, strict=True)
    ]
    down = medium.down(network.nodes.number, snapshot.period)
    reasons = {
        number: _period_reason(row, down[number])
        for number, row in enumerate(last.estimates)
        if row["status"] == Status.LOST
        or (row["status"] == Status.UNLOCATED and not network.settings.queued)
    }
    agent = ~network.nodes.anchor
    return _node_results(
        network.ids, agent, network.origin_m, last.estimates, last.errors, clocks, reasons
    )


def _period_reason(estimate: Any, down: bool) -> str:
    if estimate["status"] == Status.LOST:
        return "a fault has switched it off" if down else "it has stopped reporting"
    if not estimate["neighbours"]:
        return "it hears no neighbour"
    return f"the neighbours that it hears ({estimate['neighbours']}) do not fix its place"


def _node_results(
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
        "position": _rows_or_none(estimates["position_m"] + origin_m),
        "covariance": _rows_or_none(estimates["covariance_m2"]),
        "alternatives": [
            other or [] for other in _rows_or_none(estimates["alternative_m"][:, None] + origin_m)
        ],
        "clock": clocks,
        "antenna_delay_m": _rows_or_none(estimates["delay_m"]),
        "reason": map(reasons.get, range(len(ids))),
        "true_position": [
            [value for value in place if math.isfinite(value)] or None
            for place in (errors.true_m + origin_m).tolist()
        ],
        "clock_error_s": _rows_or_none(errors.offset_s),
    }
    if "velocity_m_per_s" in (estimates.dtype.names or ()):
        columns["velocity"] = _rows_or_none(estimates["velocity_m_per_s"])
    rows = zip(*columns.values(), strict=True)
    return [NodeResult(**dict(zip(columns, row, strict=True))) for row in rows]


def frame_of(network: Network) -> Frame | None:
    if network.gauge is None:
        return None
    ids = [network.ids[node] for node in network.gauge.nodes]
    return Frame(**dict(zip(Frame.model_fields, ids, strict=False)))


def _clock(row: Any, at_ps: int, shift_ps: int) -> Clock | None:
    """`shift_ps` is what was taken off the node's stamps, beyond that taken off the reference."""
    if finite_or_none(row["offset_s"] * PS_PER_S) is None:
        return None
    offset_sigma_ps = finite_or_none(np.sqrt(abs(row["offset_variance_s2"])) * PS_PER_S)
    skew_ppm = finite_or_none(row["skew"] / PPM)
    skew_sigma_ppm = finite_or_none(np.sqrt(abs(row["skew_variance"])) / PPM)
    return Clock(
        at_ps=at_ps,
        offset_ps=shift_ps + round(float(row["offset_s"]) * PS_PER_S),
        offset_sigma_ps=None if offset_sigma_ps is None else round(offset_sigma_ps),
        skew_ppm=skew_ppm or 0.0,
        skew_sigma_ppm=0.0 if skew_ppm is None else skew_sigma_ppm,
    )


def finite_or_none(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _rows_or_none(values: Floats) -> list[Any]:
    """Each node's values, or None where any is not finite."""
    finite = np.isfinite(values.reshape(len(values), -1).sum(axis=1)).tolist()
    return [row if kept else None for row, kept in zip(values.tolist(), finite, strict=True)]

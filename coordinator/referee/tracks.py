"""Arrays of estimates as the tracks of a result, in the user's coordinates and time."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from coordinator.network import ContinuousNetwork, Network
from coordinator.referee.nodes import STATUS_NAMES, finite_or_none
from coordinator.referee.scoring import ScoredPeriod
from coordinator.result import PeriodPoint, TrackPoint
from protocol.arrays import Floats, Records


def track_points(network: Network, by_step: Mapping[int, Records]) -> list[TrackPoint]:
    """Each agent of a finite run, at the end of each time step."""
    axes = "xyz"[: network.nodes.position_m.shape[1]]
    names = [*axes, *(f"true_{axis}" for axis in axes)]
    points = []
    for step, estimates in by_step.items():
        position_m = estimates["position_m"] + network.origin_m
        true_m = np.full(position_m.shape, np.nan)
        if network.truth:
            true_m = network.truth.position_m[step] + network.origin_m
        for k in np.flatnonzero(network.agent):
            coordinates_m = map(finite_or_none, [*position_m[k], *true_m[k]])
            place = dict(zip(names, coordinates_m, strict=True))
            status = STATUS_NAMES[estimates["status"][k]]
            points.append(TrackPoint(step=step, id=network.ids[k], status=status, **place))
    return points


def period_points(network: ContinuousNetwork, periods: Iterable[ScoredPeriod]) -> list[PeriodPoint]:
    """Each agent of a continuous run, in each of these periods."""
    fields = point_fields(network)
    return [
        PeriodPoint.model_validate(dict(zip(fields, row, strict=True)))
        for scored in periods
        for row in point_rows(network, scored)
    ]


def point_fields(network: ContinuousNetwork) -> list[str]:
    axes = "xyz"[: network.settings.dimensions]
    vectors = [prefix + axis for prefix in ("", "true_", "v", "sigma_") for axis in axes]
    return ["step", "time_s", "id", "status", *vectors, "inside_95", "clock_error_s"]


def point_rows(network: ContinuousNetwork, scored: ScoredPeriod) -> Iterator[tuple[object, ...]]:
    """The `point_fields` of each agent, to 0.1 mm and 1 ps."""
    snapshot, agents = scored.snapshot, np.flatnonzero(~network.nodes.anchor)
    estimates = scored.estimates[agents]
    vectors = [
        estimates["position_m"] + network.origin_m,
        scored.errors.true_m[agents] + network.origin_m,
        estimates["velocity_m_per_s"],
        np.sqrt(abs(np.einsum("nii->ni", estimates["covariance_m2"]))),
    ]
    return zip(
        [snapshot.period] * len(agents),
        _cells(network.medium.time_s(snapshot.period, snapshot.at_ps[agents]), 6),
        [network.ids[agent] for agent in agents],
        [STATUS_NAMES[status] for status in estimates["status"].tolist()],
        *(_cells(column, 4) for column in np.concatenate(vectors, axis=1).T),
        [None if it is None else bool(it) for it in _cells(scored.inside[agents], 0)],
        _cells(scored.errors.offset_s[agents], 12),
        strict=True,
    )


def _cells(values: Floats, decimals: int) -> list[object]:
    return [finite_or_none(value) for value in values.round(decimals).tolist()]

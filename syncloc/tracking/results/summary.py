"""The summary: every node's last state, and the links and nodes that fitted badly."""

import math

import numpy as np

from coordinator.formatting import named
from coordinator.result import LinkResult, NodeResult, TrackRow
from node.links.fit import LEAST_MISFIT_M, MAX_ANTENNA_DELAY_M
from node.plan import link_ends
from protocol.arrays import Bools
from syncloc.inputs.ids import warn_of_twins
from syncloc.inputs.notes import Notes
from syncloc.tracking.batch import RecordedBatch
from syncloc.tracking.node_table import NodeTable

LEAST_JUDGED = 10  # measurements, before a link can be called poor
POOR_RATIO = 4.0  # a link's mean residual, over the median link's
SIGNIFICANT_SIGMAS = 4.0  # of that mean
OFTEN_OUTLYING = 0.25  # a share of a link's measurements


def node_results(node_table: NodeTable, last: list[TrackRow]) -> list[NodeResult]:
    """Listed nodes first, in their order, including those that were never heard."""
    anchors = bool(node_table.nodes.anchor.any())
    ranked = [
        (rank, _of_row(row, anchors)) for rank, row in zip(node_table.ranks, last, strict=False)
    ]
    for id_, rank in node_table.unheard.items():
        assert node_table.survey
        place_m = node_table.survey.position_m[rank]
        anchor = not np.isnan(place_m[0])
        result = NodeResult(
            id=id_,
            role="anchor" if anchor else "agent",
            status="located" if anchor else "unlocated",
            position=place_m.tolist() if anchor else None,
            covariance=None,
            reason=None if anchor else "no measurements",
        )
        ranked.append((rank, result))
    return [result for _, result in sorted(ranked, key=lambda it: it[0])]


def link_results(batch: RecordedBatch, noise_m: float, notes: Notes) -> list[LinkResult]:
    """Warns of what fitted badly."""
    ids, links = batch.node_table.ids, batch.links.table.rows
    ends = link_ends(batch.links.table.keys)
    judged = links["judged"] >= LEAST_JUDGED
    mean_m = links["weighted_m"] / np.where(links["weight"] > 0, links["weight"], np.nan)
    outlying = links["outlying"] / np.maximum(links["judged"], 1)
    means_m = np.nan_to_num(mean_m[judged]) if judged.any() else np.zeros(1)
    least_m = max(LEAST_MISFIT_M, noise_m / 4)
    limit_m = max(POOR_RATIO * float(np.median(abs(means_m))), least_m)
    significant = mean_m**2 * links["weight"] > (SIGNIFICANT_SIGMAS * noise_m) ** 2
    poor = judged & ((significant & (abs(mean_m) > limit_m)) | (outlying > OFTEN_OUTLYING))

    def described(at: int) -> str:
        name = "–".join(ids[end] for end in ends[:, at])
        if outlying[at] > OFTEN_OUTLYING:
            return f"{name} ({outlying[at]:.0%} outlying)"
        return f"{name} ({mean_m[at]:+.2f} m)"

    if poor.any():
        worst = np.argsort(-np.nan_to_num(abs(mean_m), nan=np.inf), kind="stable")
        notes.warn(f"links fit badly: {named(map(described, worst[poor[worst]]))}")
        degree, poor_links = np.bincount(ends.ravel()), np.bincount(ends.ravel(), np.tile(poor, 2))
        if bad := _ids(batch, 2 * poor_links > degree.clip(2)):
            notes.warn(f"nodes fit most links badly: {named(bad)}")
    common_m = float(np.median(means_m))
    if abs(common_m) > least_m and not batch.tracker.layout.calibrate:
        _warn_of_common_error(common_m, notes)
    columns = *ends, links["measurements"], links["range_m"], mean_m, poor
    return [
        LinkResult(ids[first], ids[second], count, _or_none(range_m), _or_none(residual_m), is_poor)
        for first, second, count, range_m, residual_m, is_poor in zip(
            *(column.tolist() for column in columns), strict=True
        )
    ]


def warn_of_nodes(batch: RecordedBatch, notes: Notes) -> None:
    node_table, tracker = batch.node_table, batch.tracker
    if not node_table.nodes.anchor.any():
        notes.warn("positions need anchors: give their places with --nodes")
    if survey := node_table.survey:
        anchor = ~np.isnan(survey.position_m[:, 0])
        if silent := [id_ for id_, rank in node_table.unheard.items() if anchor[rank]]:
            notes.warn(f"{survey.name}: anchors that are in no measurement: {named(silent)}")
    node_table.listed_as(notes)  # for its warnings
    warn_of_twins(node_table.ids, notes)
    if stepped := _ids(batch, tracker.clocks.steps > 0):
        notes.warn(f"clocks stepped or restarted, and were locked again: {named(stepped)}")
    if unsynchronised := _ids(batch, batch.without_clock()):
        notes.warn(
            f"clocks that no packets of known flight tie to a master: {named(unsynchronised)}"
        )


def _warn_of_common_error(common_m: float, notes: Notes) -> None:
    causes = "blocked paths, or an antenna delay that --calibrate would estimate"
    if abs(common_m) > MAX_ANTENNA_DELAY_M:
        causes = "more than an antenna can cause; check the units, --tick and --speed"
    notes.warn(f"most ranges are off by about {common_m:+.2f} m: {causes}")


def _of_row(row: TrackRow, anchors: bool) -> NodeResult:
    reason = None
    if row.status == "lost":
        reason = "no recent measurements"
    elif row.status == "unlocated":
        reason = "neighbours that do not fix it" if anchors else "no anchors"
    shared = {name: getattr(row, name) for name in NodeResult.model_fields if hasattr(row, name)}
    return NodeResult(**shared, reason=reason)


def _ids(batch: RecordedBatch, chosen: Bools) -> list[str]:
    return [batch.node_table.ids[at] for at in np.flatnonzero(chosen)]


def _or_none(value: float) -> float | None:
    return None if math.isnan(value) else value

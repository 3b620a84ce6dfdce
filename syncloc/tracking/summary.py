"""The summary: every node's last state, and the links and nodes that fitted badly."""

import math

import numpy as np

from coordinator.phrases import named
from coordinator.result import LinkResult, NodeResult, TrackRow
from node.links.fit import LEAST_MISFIT_M, MAX_ANTENNA_DELAY_M
from node.plan import link_ends
from protocol.arrays import Bools
from syncloc.inputs.recordings.spelling import warn_of_twins
from syncloc.inputs.tables.notes import Notes
from syncloc.tracking.batch import RecordedBatch
from syncloc.tracking.members import Members

LEAST_JUDGED = 10
POOR = 4.0  # a link's mean residual, over the median link's
SIGNIFICANT_SIGMAS = 4.0  # of that mean
OFTEN_OUTLYING = 0.25


def node_results(members: Members, last: list[TrackRow]) -> list[NodeResult]:
    """Listed nodes first, in their order, including those that were never heard."""
    anchors = bool(members.nodes.anchor.any())
    ranked = [(rank, _heard(row, anchors)) for rank, row in zip(members.ranks, last, strict=False)]
    for id_, rank in members.unheard.items():
        assert members.survey
        place_m = members.survey.position_m[rank]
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
    ids, links, ends = batch.members.ids, batch.links.table.rows, link_ends(batch.links.table.keys)
    judged = links["judged"] >= LEAST_JUDGED
    mean_m = links["weighted_m"] / np.where(links["weight"] > 0, links["weight"], np.nan)
    outlying = links["outlying"] / np.maximum(links["judged"], 1)
    means_m = np.nan_to_num(mean_m[judged]) if judged.any() else np.zeros(1)
    least_m = max(LEAST_MISFIT_M, noise_m / 4)
    limit_m = max(POOR * float(np.median(abs(means_m))), least_m)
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
        degree = np.bincount(ends.ravel())
        if bad := _ids(batch, 2 * np.bincount(ends.ravel(), np.tile(poor, 2)) > degree.clip(2)):
            notes.warn(f"nodes fit most links badly: {named(bad)}")
    common_m = float(np.median(means_m))
    if abs(common_m) > least_m and not batch.tracker.layout.calibrate:
        causes = "blocked paths, or an antenna delay that --calibrate would estimate"
        if abs(common_m) > MAX_ANTENNA_DELAY_M:
            causes = "more than an antenna can cause; check the units, --tick and --speed"
        notes.warn(f"most ranges are off by about {common_m:+.2f} m: {causes}")
    columns = *ends, links["measurements"], links["range_m"], mean_m, poor
    return [
        LinkResult(ids[first], ids[second], count, _number(range_m), _number(residual_m), is_poor)
        for first, second, count, range_m, residual_m, is_poor in zip(
            *(column.tolist() for column in columns), strict=True
        )
    ]


def warn_of_nodes(batch: RecordedBatch, notes: Notes) -> None:
    members, tracker = batch.members, batch.tracker
    if not members.nodes.anchor.any():
        notes.warn("positions need anchors: give their places with --nodes")
    if survey := members.survey:
        anchor = ~np.isnan(survey.position_m[:, 0])
        if silent := [id_ for id_, rank in members.unheard.items() if anchor[rank]]:
            notes.warn(f"{survey.name}: anchors that are in no measurement: {named(silent)}")
    members.listed_as(notes)
    warn_of_twins(members.ids, notes)
    if stepped := _ids(batch, tracker.clocks.steps > 0):
        notes.warn(f"clocks stepped or restarted, and were locked again: {named(stepped)}")
    if loose := _ids(batch, batch.without_clock()):
        notes.warn(f"clocks that no packets of known flight tie to a master: {named(loose)}")


def _heard(row: TrackRow, anchors: bool) -> NodeResult:
    reason = None
    if row.status == "lost":
        reason = "no recent measurements"
    elif row.status == "unlocated":
        reason = "neighbours that do not fix it" if anchors else "no anchors"
    shared = {name: getattr(row, name) for name in NodeResult.model_fields if hasattr(row, name)}
    return NodeResult(**shared, reason=reason)


def _ids(batch: RecordedBatch, chosen: Bools) -> list[str]:
    return [batch.members.ids[at] for at in np.flatnonzero(chosen)]


def _number(value: float) -> float | None:
    return None if math.isnan(value) else value

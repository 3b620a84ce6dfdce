"""The closing account: every node's last state, and the links and nodes that fitted badly."""

from collections.abc import Mapping
from statistics import median

import numpy as np

from coordinator.phrases import named
from coordinator.result import LinkResult, NodeResult, TrackRow
from node.links.fit import LEAST_MISFIT_M
from syncloc.inputs.recordings.roster import warn_of_twins
from syncloc.inputs.tables.notes import Notes
from syncloc.tracking.fleet import Fleet, Node
from syncloc.tracking.links import Link

LEAST_JUDGED = 10
POOR = 4.0  # a link's mean residual, over the median link's
OFTEN_OUTLYING = 0.25


def node_results(fleet: Fleet, latest: Mapping[str, TrackRow]) -> list[NodeResult]:
    """Listed nodes first, in their order, including those that were never heard."""
    ranked = [(node.rank, _heard(fleet, node, latest[node.id])) for node in fleet.nodes]
    for id_, rank in fleet.unheard.items():
        assert fleet.survey
        place_m = fleet.survey.position_m[rank]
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


def link_results(fleet: Fleet, noise_m: float, notes: Notes) -> list[LinkResult]:
    """Warns of what fitted badly."""
    nodes, links = fleet.nodes, list(fleet.links.values())
    means = {link: _mean_m(link) for link in links if link.judged >= LEAST_JUDGED}
    usual_m = median([abs(mean_m or 0.0) for mean_m in means.values()] or [0.0])
    least_m = max(LEAST_MISFIT_M, noise_m / 4)
    poor = {
        link
        for link, mean_m in means.items()
        if abs(mean_m or 0.0) > max(POOR * usual_m, least_m)
        or link.outlying > OFTEN_OUTLYING * link.judged
    }
    if poor:
        worst = [link for link in means if link in poor]
        worst.sort(key=lambda link: -abs(means[link] or np.inf))
        notes.warn(f"links fit badly: {named(_described(link, nodes) for link in worst)}")
    if bad := [n.id for n in nodes if 2 * len(poor.intersection(n.links)) > max(len(n.links), 2)]:
        notes.warn(f"nodes fit most links badly: {named(bad)}")
    common_m = median([mean_m or 0.0 for mean_m in means.values()] or [0.0])
    if abs(common_m) > least_m and not fleet.belief.calibrate:
        notes.warn(
            f"most ranges are off by about {common_m:+.2f} m: blocked paths, or an antenna delay "
            "that --calibrate would estimate"
        )
    return [
        LinkResult(
            first=nodes[link.ends[0]].id,
            second=nodes[link.ends[1]].id,
            measurements=link.measurements,
            range_m=link.latest.range_m if link.latest else None,
            residual_m=_mean_m(link),
            poor=link in poor,
        )
        for link in links
    ]


def warn_of_nodes(fleet: Fleet, notes: Notes) -> None:
    survey, nodes = fleet.survey, fleet.nodes
    if not any(node.anchor for node in nodes):
        notes.warn("positions need anchors: give their places with --nodes")
    if survey:
        silent = [it for it, at in fleet.unheard.items() if not np.isnan(survey.position_m[at, 0])]
        if silent:
            notes.warn(f"{survey.name}: anchors that are in no measurement: {named(silent)}")
    warn_of_twins([node.id for node in nodes], notes)
    if stepped := [node.id for node in nodes if node.steps]:
        notes.warn(f"clocks stepped or restarted, and were locked again: {named(stepped)}")
    if fleet.stamped and (loose := [node.id for node in nodes if node.origin_ps is None]):
        notes.warn(f"clocks that no packets of known flight tie to a master: {named(loose)}")


def _heard(fleet: Fleet, node: Node, row: TrackRow) -> NodeResult:
    reason = None
    if row.status == "lost":
        reason = "no recent measurements"
    elif row.status == "unlocated":
        anchors = any(other.anchor for other in fleet.nodes)
        reason = "neighbours that do not fix it" if anchors else "no anchors"
    shared = {name: getattr(row, name) for name in NodeResult.model_fields if hasattr(row, name)}
    return NodeResult(**shared, reason=reason)


def _mean_m(link: Link) -> float | None:
    kept = link.judged - link.outlying
    return link.residual_sum_m / kept if kept else None


def _described(link: Link, nodes: list[Node]) -> str:
    name = "–".join(nodes[end].id for end in link.ends)
    if link.outlying > OFTEN_OUTLYING * link.judged:
        return f"{name} ({link.outlying / link.judged:.0%} outlying)"
    return f"{name} ({_mean_m(link):+.2f} m)"

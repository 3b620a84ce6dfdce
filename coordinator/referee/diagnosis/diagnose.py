"""A result's table of links, the reasons why nodes are not located, and its warnings."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from coordinator.network import Network
from coordinator.referee.diagnosis.findings import is_of_differences, warnings_of
from coordinator.referee.diagnosis.residuals import Residuals, poor_links
from coordinator.result import LinkResult
from node.estimates import Status
from node.estimators.registry import load
from node.links.fit import LEAST_MISFIT_M, LinkFit
from node.links.measured import Links
from node.plan import link_ends, pair_key
from node.settings import Nodes
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import LIGHT_M_PER_S
from protocol.records import by_link, is_stamped


@dataclass(frozen=True)
class Diagnosis:
    links: list[LinkResult]
    reasons: dict[int, str]  # why a node is not located, by its number
    set_aside: dict[str, int]  # rows, by reason
    warnings: list[str]


def diagnose(network: Network, rows: Records, estimates: Records) -> Diagnosis:
    nodes, position_m = network.nodes, estimates["position_m"]
    measured, count = _pairs(network, rows)
    ends, fit = np.array([measured.node, measured.peer]), measured.fit
    range_m, noise_m = _ranges(fit, ends, estimates, nodes.master)
    residual_m, poor = np.full(len(count), np.nan), np.zeros(len(count), bool)
    reasons: dict[int, str] = {}
    warnings: list[str] = []
    if network.wall:
        range_m[:] = np.nan
    elif load(network.plan.algorithm).locates:
        reasons = _reasons(nodes.anchor, ends, fit, estimates["status"])
        delay_m = np.nan_to_num(estimates["delay_m"])[ends].sum(axis=0)
        noise_m = _with_survey_errors(noise_m, nodes, position_m, ends)
        every_link = np.arange(len(count))
        links = Residuals(nodes, measured, position_m, every_link, range_m - delay_m, noise_m)
        residual_m = links.residual_m
        placed = _placed(estimates)
        judged = links.select(np.isfinite(residual_m) & placed[ends].all(axis=0))
        if len(judged):
            poor[judged.link] = poor_links(judged)
        warnings = warnings_of(network, estimates, placed, links, judged, poor, count)
    table = _table(network.ids, ends, count, range_m, residual_m, poor)
    return Diagnosis(table, reasons, _set_aside(network, rows, fit), warnings)


def _placed(estimates: Records) -> Bools:
    """(N,): the nodes whose positions are good enough to judge their links by."""
    has_fix = np.isin(estimates["status"], (Status.LOCATED, Status.AMBIGUOUS))
    # A node with a small variance is unlocated only because its links fit badly, which may be
    # their fault and not its own.
    variance_m2 = np.einsum("nii->n", estimates["covariance_m2"])
    placed: Bools = has_fix | (variance_m2 < LEAST_MISFIT_M**2)
    return placed


def _set_aside(network: Network, rows: Records, fit: LinkFit) -> dict[str, int]:
    """Only the rows of a recording are counted."""
    outliers = int(fit.outliers.sum())
    if network.medium is not None or not outliers:
        return {}
    if is_of_differences(network):
        return {"outlying differences": outliers}
    return {"outlying packets" if is_stamped(rows) else "outlying ranges": outliers}


def _pairs(network: Network, rows: Records) -> tuple[Links, Ints]:
    """Each measured pair of nodes as its first sees it, and its number of rows."""
    sender, receiver = rows["sender"], rows["receiver"]
    pair = pair_key(sender, receiver)
    pairs, link, count = np.unique(pair, return_inverse=True, return_counts=True)
    keyed, heard = by_link(rows, link), receiver < sender
    sides = keyed.compress(heard), keyed.compress(~heard)
    first, second = link_ends(pairs)
    blocked = np.zeros(len(pairs), bool)
    return Links(len(network.ids), first, second, *sides, blocked, network.plan.settings), count


def _ranges(fit: LinkFit, ends: Ints, estimates: Records, master: Bools) -> tuple[Floats, Floats]:
    """Ranges and their sigmas, or NaN. A one-way link has one once both its clocks are known."""
    offset_s = np.where(master, 0.0, estimates["offset_s"])[ends]
    skew = np.where(master, 0.0, np.nan_to_num(estimates["skew"]))[ends]
    with np.errstate(all="ignore"):  # an estimator that has diverged
        reference_s = (fit.at_s - offset_s[0]) / (1 + skew[0])
        first_s, second_s = offset_s + skew * reference_s
        # range = pseudorange ∓ c × the difference of the two clocks' offsets
        one_way_m = fit.pseudorange_m - fit.direction * (first_s - second_s) * LIGHT_M_PER_S
    one_way = fit.direction != 0
    variance_m2 = np.where(one_way, fit.pseudorange_variance_m2, fit.range_variance_m2)
    range_m = np.where(one_way, one_way_m, fit.range_m)
    measured = np.isfinite(range_m) & np.isfinite(variance_m2)
    return np.where(measured, range_m, np.nan), variance_m2**0.5


def _with_survey_errors(noise_m: Floats, nodes: Nodes, position_m: Floats, ends: Ints) -> Floats:
    """An anchor that the estimator left at its surveyed place passes its error on to its links."""
    if nodes.sigma_m is None:
        return noise_m
    survey_m2 = np.max(nodes.sigma_m**2 * np.isclose(position_m, nodes.position_m), axis=1)
    return np.asarray(np.sqrt(noise_m**2 + survey_m2[ends].sum(axis=0)))


def _reasons(anchor: Bools, ends: Ints, fit: LinkFit, status: Ints) -> dict[int, str]:
    unlocated = np.flatnonzero(status == Status.UNLOCATED).tolist()
    if not unlocated or not anchor.any():
        return dict.fromkeys(unlocated, "there are no anchors")
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(anchor),) * 2)
    island = connected_components(graph, directed=False)[1]
    size, anchors = np.bincount(island)[island], np.bincount(island, anchor)[island]
    neighbours = np.bincount(ends.ravel(), minlength=len(anchor))
    queued = np.isfinite(fit.offset_variance_s2) & np.isinf(fit.range_variance_m2)
    queued_links = np.bincount(ends[:, queued].ravel(), minlength=len(anchor))

    def reason(node: int) -> str:
        if not neighbours[node]:
            return "it has no measurements"
        if queued_links[node] == neighbours[node]:
            return "its packets wait in queues, so they tell its clock but no range"
        if not anchors[node]:
            return f"it is on an island of {size[node]:,} nodes with no anchor"
        if neighbours[node] == 1:
            return "it has one range, which gives only a ring"
        if anchors[node] == 1:
            return "its part of the network has one anchor, and can turn about it"
        return f"its {neighbours[node]:,} neighbours do not fix its place"

    return {node: reason(node) for node in unlocated}


def _table(
    ids: Sequence[str], ends: Ints, count: Ints, range_m: Floats, residual_m: Floats, poor: Bools
) -> list[LinkResult]:
    first, second = np.array(ids, object)[ends]
    columns = first, second, count, _or_none(range_m), _or_none(residual_m), poor
    return list(map(LinkResult, *(column.tolist() for column in columns)))


def _or_none(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.array(None))

"""What a result says about its own quality, without the truth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from coordinator.network import Network
from coordinator.phrases import named
from coordinator.referee import misfit
from coordinator.result import LinkResult
from node.estimates import Status
from node.estimators.registry import load
from node.links.fit import LinkFit, fit_links
from node.plan import link_ends, pair_key
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import LIGHT_M_PER_S
from protocol.records import by_link, is_stamped

NO_ANCHORS = "there are no anchors: positions need nodes with x and y"
FEW_ROWS = 5  # too few to tell a link's noise from


@dataclass(frozen=True)
class Diagnosis:
    links: list[LinkResult]
    reasons: dict[int, str]  # why a node is not located, by its number
    set_aside: dict[str, int]  # rows, by reason
    warnings: list[str]


def diagnose(network: Network, rows: Records, estimates: Records) -> Diagnosis:
    ids, nodes = network.ids, network.plan.nodes
    ends, count, fit = _fit_pairs(network, rows)
    range_m, sigma_m = _ranges(fit, ends, estimates, nodes.master)
    residual_m, poor = np.full(len(count), np.nan), np.zeros(len(count), bool)
    reasons: dict[int, str] = {}
    warnings: list[str] = []
    if network.wall:
        range_m[:] = np.nan
    elif load(network.plan.algorithm).locates:
        reasons = _reasons(nodes.anchor, ends, estimates["status"])
        warnings = [NO_ANCHORS] * (not nodes.anchor.any())
        bare_m = range_m - np.nan_to_num(estimates["delay_m"])[ends].sum(axis=0)
        links = misfit.Residuals(nodes, estimates["position_m"], ends, bare_m, sigma_m)
        residual_m = links.residual_m
        placed = np.isfinite(residual_m)
        found = np.isin(estimates["status"], (Status.LOCATED, Status.AMBIGUOUS))
        sure = placed & found[ends].all(axis=0)
        if placed.any():
            warnings += _swap_warnings(links.select(placed), ids)
        if sure.any():
            links = links.select(sure)
            poor[sure] = misfit.poor_links(links)
            # Swapped anchors bend everything else, so more findings would only mislead.
            warnings = warnings or _fit_warnings(links, poor[sure], count[sure], network)
    outliers = int(fit.outliers.sum()) if network.medium is None else 0
    reason = "outlying packets" if is_stamped(rows) else "outlying ranges"
    table = _table(ids, ends, count, range_m, residual_m, poor)
    return Diagnosis(table, reasons, {reason: outliers} if outliers else {}, warnings)


def _fit_pairs(network: Network, rows: Records) -> tuple[Ints, Ints, LinkFit]:
    """Each measured pair of nodes (2, L), its number of rows, and its fit as the first sees it."""
    sender, receiver = rows["sender"], rows["receiver"]
    pair = pair_key(sender, receiver)
    pairs, link, count = np.unique(pair, return_inverse=True, return_counts=True)
    keyed, heard = by_link(rows, link), receiver < sender
    sides = keyed.compress(heard), keyed.compress(~heard)
    fit = fit_links(len(pairs), *sides, network.plan.settings)
    return link_ends(pairs), count, fit


def _ranges(fit: LinkFit, ends: Ints, estimates: Records, master: Bools) -> tuple[Floats, Floats]:
    """Ranges and their sigmas, or NaN. A one-way link has one once both its clocks are known."""
    offset_s = np.where(master, 0.0, estimates["offset_s"])[ends]
    skew = np.where(master, 0.0, np.nan_to_num(estimates["skew"]))[ends]
    with np.errstate(all="ignore"):  # an estimator that has diverged
        reference_s = (fit.at_s - offset_s[0]) / (1 + skew[0])
        difference_s = np.subtract(*(offset_s + skew * reference_s))
        one_way_m = fit.pseudorange_m - fit.direction * difference_s * LIGHT_M_PER_S
    one_way = fit.direction != 0
    variance_m2 = np.where(one_way, fit.pseudorange_variance_m2, fit.range_variance_m2)
    range_m = np.where(one_way, one_way_m, fit.range_m)
    measured = np.isfinite(range_m) & np.isfinite(variance_m2)
    return np.where(measured, range_m, np.nan), variance_m2**0.5


def _reasons(anchor: Bools, ends: Ints, status: Ints) -> dict[int, str]:
    unlocated = np.flatnonzero(status == Status.UNLOCATED).tolist()
    if not unlocated or not anchor.any():
        return dict.fromkeys(unlocated, "there are no anchors")
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(anchor),) * 2)
    island = connected_components(graph, directed=False)[1]
    size, anchors = np.bincount(island)[island], np.bincount(island, anchor)[island]
    neighbours = np.bincount(ends.ravel(), minlength=len(anchor))

    def reason(node: int) -> str:
        if not neighbours[node]:
            return "it has no measurements"
        if not anchors[node]:
            return f"it is on an island of {size[node]:,} nodes with no anchor"
        if neighbours[node] == 1:
            return "it has one range, which gives only a ring"
        if anchors[node] == 1:
            return "its part of the network has one anchor, and can turn about it"
        return f"its {neighbours[node]:,} neighbours do not fix its place"

    return {node: reason(node) for node in unlocated}


def _swap_warnings(links: misfit.Residuals, ids: Sequence[str]) -> list[str]:
    pairs = [f"{ids[one]} and {ids[other]}" for one, other in misfit.swapped_anchors(links)]
    if not pairs:
        return []
    others = "".join(f" (or those of {pair})" for pair in pairs[1:])
    return [f"the surveyed positions of anchors {pairs[0]}{others} seem to be swapped"]


def _fit_warnings(links: misfit.Residuals, poor: Bools, count: Ints, network: Network) -> list[str]:
    ids, warnings = network.ids, []
    advice = (
        "" if network.plan.settings.calibrate else "; if that is antenna delay, use --calibrate"
    )
    bias_m = misfit.node_biases_m(links)
    if common_m := misfit.common_bias_m(links):
        word = "longer" if common_m > 0 else "shorter"
        warnings.append(f"most ranges are {word} than the fit, by {abs(common_m):.2f} m{advice}")
    elif len(biased := _worst_first(bias_m)):
        listed = named(f"{ids[node]} ({bias_m[node]:+.2f} m)" for node in biased)
        warnings.append(f"nodes that read long or short on all their links: {listed}{advice}")
    elif (network.plan.settings.sigma_m or np.median(count) > FEW_ROWS) and misfit.is_loose(links):
        warnings.append(
            f"ranges miss the fit by about {links.usual_m:.2f} m, far above their noise{advice}"
        )
    bad = links.per_node(poor)
    if len(misplaced := _worst_first(bad * (bad > 1) * (2 * bad > links.degree) * (bias_m == 0))):
        warnings.append(
            f"nodes that fit most of their links badly: {named(ids[k] for k in misplaced)}"
        )
    if poor.any():
        listed = named(
            f"{ids[links.ends[0, k]]}–{ids[links.ends[1, k]]} ({links.residual_m[k]:+.2f} m)"
            for k in _worst_first(links.residual_m * poor)
        )
        warnings.append(f"links that fit badly, {poor.sum():,} of {len(poor):,}: {listed}")
    return warnings


def _worst_first(values: Floats) -> Ints:
    """The places of the values that are not 0."""
    places = np.flatnonzero(values)
    return places[np.argsort(-np.abs(values[places]), kind="stable")]


def _table(
    ids: Sequence[str], ends: Ints, count: Ints, range_m: Floats, residual_m: Floats, poor: Bools
) -> list[LinkResult]:
    lengths = [np.where(np.isfinite(it), it, np.array(None)) for it in (range_m, residual_m)]
    columns = [it.tolist() for it in (*np.array(ids, object)[ends], count, *lengths, poor)]
    return list(map(LinkResult, *columns))

"""What a result says about its own quality, without the truth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from coordinator.network import Network
from coordinator.phrases import named
from coordinator.referee import misfit, refits
from coordinator.result import LinkResult
from node.estimates import Status
from node.estimators.registry import load
from node.links.fit import LEAST_MISFIT_M, MAX_ANTENNA_DELAY_M, LinkFit
from node.links.measured import Links
from node.plan import link_ends, pair_key
from node.settings import Nodes
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import LIGHT_M_PER_S
from protocol.records import by_link, is_stamped

NO_ANCHORS = "there are no anchors: positions need nodes with x and y"
DIFFERENCE_SIGN = "check the sign too: a difference is the distance to b less the distance to a"
FEW_ROWS = 5  # too few to tell a link's noise from
STIFF_SIGMAS = 7.0  # in a link's sigmas: no node of a compact relative map is less certain


@dataclass(frozen=True)
class Diagnosis:
    links: list[LinkResult]
    reasons: dict[int, str]  # why a node is not located, by its number
    set_aside: dict[str, int]  # rows, by reason
    warnings: list[str]


def diagnose(network: Network, rows: Records, estimates: Records) -> Diagnosis:
    ids, nodes = network.ids, network.plan.nodes
    measured, count = _pairs(network, rows)
    ends, fit = np.array([measured.node, measured.peer]), measured.fit
    range_m, noise_m = _ranges(fit, ends, estimates, nodes.master)
    residual_m, poor = np.full(len(count), np.nan), np.zeros(len(count), bool)
    reasons: dict[int, str] = {}
    warnings: list[str] = []
    if network.wall:
        range_m[:] = np.nan
    elif load(network.plan.algorithm).locates:
        queued = np.isfinite(fit.offset_variance_s2) & np.isinf(fit.range_variance_m2)
        reasons = _reasons(nodes.anchor, ends, queued, estimates["status"])
        bare_m = range_m - np.nan_to_num(estimates["delay_m"])[ends].sum(axis=0)
        noise_m = _with_survey_errors(noise_m, nodes, estimates["position_m"], ends)
        links = misfit.Residuals(
            nodes, measured, estimates["position_m"], np.arange(len(count)), bare_m, noise_m
        )
        residual_m = links.residual_m
        found = np.isin(estimates["status"], (Status.LOCATED, Status.AMBIGUOUS))
        # A narrow guess was given up only because its links misfit, which may be their bias.
        found |= np.einsum("nii->n", estimates["covariance_m2"]) < LEAST_MISFIT_M**2
        sure = links.select(np.isfinite(residual_m) & found[ends].all(axis=0))
        if len(sure.link):
            poor[sure.link] = misfit.poor_links(sure)
        warnings = [NO_ANCHORS] * (not nodes.anchor.any())
        warnings += _swap_warnings(links.select(np.isfinite(residual_m)), ids)
        warnings = warnings or _survey_warnings(sure, poor[sure.link], network)
        # Wrong anchors bend everything else, so more findings would only mislead.
        if not warnings:
            warnings = _fit_warnings(sure, poor[sure.link], count[sure.link], network)
            miss_m = refits.contradictions_m(
                network.plan, links.select(np.isfinite(bare_m)), sure, found
            )
            warnings += _contradiction_warnings(miss_m * (links.per_node(poor) == 0), ids)
        if _of_differences(network) and warnings and nodes.anchor.any():
            warnings.append(DIFFERENCE_SIGN)
        if network.gauge and len(sure.link):
            warnings += _bending_warnings(estimates, sure.usual_m, ids)
    outliers = int(fit.outliers.sum()) if network.medium is None else 0
    reason = "outlying packets" if is_stamped(rows) else "outlying ranges"
    if _of_differences(network):
        reason = "outlying differences"
    table = _table(ids, ends, count, range_m, residual_m, poor)
    return Diagnosis(table, reasons, {reason: outliers} if outliers else {}, warnings)


def _of_differences(network: Network) -> bool:
    return bool(network.corrections and network.corrections.clockless.all())


def _could_calibrate(network: Network) -> bool:
    corrected = network.corrections and np.isfinite(network.corrections.delay_m).any()
    return not (network.plan.settings.calibrate or corrected or _of_differences(network))


def _pairs(network: Network, rows: Records) -> tuple[Links, Ints]:
    """Each measured pair of nodes as its first sees it, and its number of rows."""
    sender, receiver = rows["sender"], rows["receiver"]
    pair = pair_key(sender, receiver)
    pairs, link, count = np.unique(pair, return_inverse=True, return_counts=True)
    keyed, heard = by_link(rows, link), receiver < sender
    sides = keyed.compress(heard), keyed.compress(~heard)
    (first, second), blocked = link_ends(pairs), np.zeros(len(pairs), bool)
    return Links(len(network.ids), first, second, *sides, blocked, network.plan.settings), count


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


def _with_survey_errors(noise_m: Floats, nodes: Nodes, position_m: Floats, ends: Ints) -> Floats:
    """An anchor that the estimator left at its surveyed place passes its error on to its links."""
    if nodes.sigma_m is None:
        return noise_m
    survey_m2 = np.max(nodes.sigma_m**2 * np.isclose(position_m, nodes.position_m), axis=1)
    return np.asarray(np.sqrt(noise_m**2 + survey_m2[ends].sum(axis=0)))


def _reasons(anchor: Bools, ends: Ints, queued: Bools, status: Ints) -> dict[int, str]:
    unlocated = np.flatnonzero(status == Status.UNLOCATED).tolist()
    if not unlocated or not anchor.any():
        return dict.fromkeys(unlocated, "there are no anchors")
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(anchor),) * 2)
    island = connected_components(graph, directed=False)[1]
    size, anchors = np.bincount(island)[island], np.bincount(island, anchor)[island]
    neighbours = np.bincount(ends.ravel(), minlength=len(anchor))
    queues = np.bincount(ends[:, queued].ravel(), minlength=len(anchor))

    def reason(node: int) -> str:
        if not neighbours[node]:
            return "it has no measurements"
        if queues[node] == neighbours[node]:
            return "its packets wait in queues, so they tell its clock but no range"
        if not anchors[node]:
            return f"it is on an island of {size[node]:,} nodes with no anchor"
        if neighbours[node] == 1:
            return "it has one range, which gives only a ring"
        if anchors[node] == 1:
            return "its part of the network has one anchor, and can turn about it"
        return f"its {neighbours[node]:,} neighbours do not fix its place"

    return {node: reason(node) for node in unlocated}


def _swap_warnings(links: misfit.Residuals, ids: Sequence[str]) -> list[str]:
    pairs = [f"{ids[one]} and {ids[other]}" for one, other in refits.swapped_anchors(links)]
    if not pairs:
        return []
    others = "".join(f" (or those of {pair})" for pair in pairs[1:])
    return [f"the surveyed positions of anchors {pairs[0]}{others} seem to be swapped"]


def _survey_warnings(links: misfit.Residuals, poor: Bools, network: Network) -> list[str]:
    if not len(links.link):
        return []
    warnings = []
    for anchor, place_m in refits.misplaced_anchors(network.plan, links).items():
        off_m = np.linalg.norm(place_m - links.nodes.position_m[anchor])
        place = ", ".join(f"{value:.2f}" for value in place_m + network.origin_m)
        warnings.append(
            f"anchor {network.ids[anchor]} seems to be {off_m:.1f} m from its surveyed position: "
            f"its ranges put it at ({place})"
        )
    for anchor in [] if warnings else misfit.unfitting_anchors(links, poor).tolist():
        miss_m = np.abs(links.residual_m[(links.ends == anchor).any(axis=0)])
        warnings.append(
            f"anchor {network.ids[anchor]} misses its {len(miss_m)} ranges by up to "
            f"{miss_m.max():.1f} m, which are too few to place it: check its surveyed position"
        )
    return warnings


def _contradiction_warnings(miss_m: Floats, ids: Sequence[str]) -> list[str]:
    listed = named(f"{ids[k]} (by {miss_m[k]:.1f} m)" for k in _worst_first(miss_m))
    return [f"nodes whose ranges contradict each other: {listed}"] if miss_m.any() else []


def _bending_warnings(estimates: Records, link_sigma_m: float, ids: Sequence[str]) -> list[str]:
    """No survey holds a relative map's far end, and where it can bend it can also fold."""
    located = np.flatnonzero(estimates["status"] == Status.LOCATED)
    covariance_m2 = np.nan_to_num(estimates["covariance_m2"][located])
    sigma_m = np.sqrt(abs(np.linalg.eigvalsh(covariance_m2)[:, -1]))
    if not np.any(sigma_m > max(STIFF_SIGMAS * link_sigma_m, LEAST_MISFIT_M)):
        return []
    return [
        f"--relative: the ranges hold this map loosely ({ids[located[sigma_m.argmax()]]} has a "
        f"sigma of {sigma_m.max():.1f} m), so located nodes may be bent or folded out of place "
        "by more than their sigmas; survey anchors at its far ends"
    ]


def _fit_warnings(links: misfit.Residuals, poor: Bools, count: Ints, network: Network) -> list[str]:
    if not len(links.link):
        return []
    ids, warnings = network.ids, []
    possible = np.median(np.abs(links.residual_m)) < MAX_ANTENNA_DELAY_M
    advisable = possible and _could_calibrate(network)
    advice = "; if that is antenna delay, use --calibrate" if advisable else ""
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

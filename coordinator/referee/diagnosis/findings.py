"""Which tests of a fit are made, in what order, and the words of their warnings."""

from collections.abc import Sequence

import numpy as np

from coordinator.formatting import named, point
from coordinator.network import Network
from coordinator.referee.diagnosis.refits import contradictions_m, misplaced_anchors
from coordinator.referee.diagnosis.residuals import (
    Residuals,
    common_bias_m,
    exceeds_noise,
    node_biases_m,
    unfitting_anchors,
)
from coordinator.referee.diagnosis.swaps import swapped_anchors
from node.estimates import Status
from node.links.fit import LEAST_MISFIT_M, MAX_ANTENNA_DELAY_M
from protocol.arrays import Bools, Floats, Ints, Records

NO_ANCHORS = "there are no anchors: positions need nodes with x and y"
DIFFERENCE_SIGN = "check the sign too: a difference is the distance to b less the distance to a"
FEW_ROWS = 5  # too few to tell a link's noise from
RIGID_SIGMAS = 7.0  # in a link's sigmas: no node of a compact relative map is less certain


def warnings_of(
    network: Network,
    estimates: Records,
    placed: Bools,
    links: Residuals,
    judged: Residuals,
    poor: Bools,
    count: Ints,
) -> list[str]:
    """`judged` are the `links` between `placed` nodes. `poor` and `count` are of all `links`."""
    ids, has_anchors = network.ids, network.nodes.anchor.any()
    warnings = [] if has_anchors else [NO_ANCHORS]
    warnings += _swap_warnings(links.select(np.isfinite(links.residual_m)), ids)
    # Wrong anchors distort everything else, so later findings would only mislead.
    if not warnings and len(judged):
        warnings = _survey_warnings(network, judged, poor[judged.link])
    if not warnings:
        if len(judged):
            warnings += _bias_warnings(network, judged, poor[judged.link], count[judged.link])
            warnings += _link_warnings(judged, poor[judged.link], ids)
        ranged = links.select(np.isfinite(links.range_m))
        miss_m = contradictions_m(network.plan, ranged, judged, placed)
        already_named = links.per_node(poor) > 0
        warnings += _contradiction_warnings(miss_m * ~already_named, ids)
    if warnings and has_anchors and is_of_differences(network):
        warnings.append(DIFFERENCE_SIGN)
    if network.gauge and len(judged):
        warnings += _rigidity_warnings(estimates, judged.usual_m, ids)
    return warnings


def is_of_differences(network: Network) -> bool:
    """Whether the recording held differences of ranges (TDoA), with no real stamps."""
    return bool(network.corrections and network.corrections.clockless.all())


def _swap_warnings(links: Residuals, ids: Sequence[str]) -> list[str]:
    pairs = [f"{ids[one]} and {ids[other]}" for one, other in swapped_anchors(links)]
    if not pairs:
        return []
    others = "".join(f" (or those of {pair})" for pair in pairs[1:])
    return [f"the surveyed positions of anchors {pairs[0]}{others} seem to be swapped"]


def _survey_warnings(network: Network, links: Residuals, poor: Bools) -> list[str]:
    warnings = []
    for anchor, place_m in misplaced_anchors(network.plan, links).items():
        off_m = np.linalg.norm(place_m - links.nodes.position_m[anchor])
        warnings.append(
            f"anchor {network.ids[anchor]} seems to be {off_m:.1f} m from its surveyed position: "
            f"its ranges put it at ({point((place_m + network.origin_m).tolist())})"
        )
    if warnings:
        return warnings
    for anchor in unfitting_anchors(links, poor).tolist():
        miss_m = np.abs(links.residual_m[(links.ends == anchor).any(axis=0)])
        warnings.append(
            f"anchor {network.ids[anchor]} misses its {len(miss_m)} ranges by up to "
            f"{miss_m.max():.1f} m, which are too few to place it: check its surveyed position"
        )
    return warnings


def _bias_warnings(network: Network, links: Residuals, poor: Bools, count: Ints) -> list[str]:
    """Of errors that all links share, or all those of one node."""
    ids, warnings = network.ids, []
    advice = _calibration_advice(network, links)
    bias_m = node_biases_m(links)
    knows_noise = network.plan.settings.sigma_m or np.median(count) > FEW_ROWS
    if common_m := common_bias_m(links):
        word = "longer" if common_m > 0 else "shorter"
        warnings.append(f"most ranges are {word} than the fit, by {abs(common_m):.2f} m{advice}")
    elif bias_m.any():
        listed = named(f"{ids[node]} ({bias_m[node]:+.2f} m)" for node in _worst_first(bias_m))
        warnings.append(f"nodes that read long or short on all their links: {listed}{advice}")
    elif knows_noise and exceeds_noise(links):
        warnings.append(
            f"ranges miss the fit by about {links.usual_m:.2f} m, far above their noise{advice}"
        )
    poor_count = links.per_node(poor)
    misplaced = (poor_count > 1) & (2 * poor_count > links.degree) & (bias_m == 0)
    if misplaced.any():
        listed = named(ids[node] for node in _worst_first(poor_count * misplaced))
        warnings.append(f"nodes that fit most of their links badly: {listed}")
    return warnings


def _calibration_advice(network: Network, links: Residuals) -> str:
    corrected = network.corrections and np.isfinite(network.corrections.delay_m).any()
    if network.plan.settings.calibrate or corrected or is_of_differences(network):
        return ""
    plausible = np.median(np.abs(links.residual_m)) < MAX_ANTENNA_DELAY_M
    return "; if that is antenna delay, use --calibrate" if plausible else ""


def _link_warnings(links: Residuals, poor: Bools, ids: Sequence[str]) -> list[str]:
    if not poor.any():
        return []
    first, second = links.ends
    listed = named(
        f"{ids[first[k]]}–{ids[second[k]]} ({links.residual_m[k]:+.2f} m)"
        for k in _worst_first(links.residual_m * poor)
    )
    return [f"links that fit badly, {poor.sum():,} of {len(poor):,}: {listed}"]


def _contradiction_warnings(miss_m: Floats, ids: Sequence[str]) -> list[str]:
    listed = named(f"{ids[k]} (by {miss_m[k]:.1f} m)" for k in _worst_first(miss_m))
    return [f"nodes whose ranges contradict each other: {listed}"] if miss_m.any() else []


def _rigidity_warnings(estimates: Records, link_sigma_m: float, ids: Sequence[str]) -> list[str]:
    """No survey holds a relative map's far end, and where it can bend it can also fold."""
    located = np.flatnonzero(estimates["status"] == Status.LOCATED)
    covariance_m2 = np.nan_to_num(estimates["covariance_m2"][located])
    sigma_m = np.sqrt(abs(np.linalg.eigvalsh(covariance_m2)[:, -1]))
    if not np.any(sigma_m > max(RIGID_SIGMAS * link_sigma_m, LEAST_MISFIT_M)):
        return []
    return [
        f"--relative: the ranges hold this map loosely ({ids[located[sigma_m.argmax()]]} has a "
        f"sigma of {sigma_m.max():.1f} m), so located nodes may be bent or folded out of place "
        "by more than their sigmas; survey anchors at its far ends"
    ]


def _worst_first(values: Floats) -> Ints:
    """The indices of the values that are not 0, by falling size."""
    indices = np.flatnonzero(values)
    return indices[np.argsort(-np.abs(values[indices]), kind="stable")]

"""What the estimators are told about a recording: its options, and what its rows suggest."""

import numpy as np

from coordinator.network import centre_of
from node.plan import link_ends, link_key, pair_key
from node.settings import Settings
from protocol.arrays import Floats, Records
from protocol.instants import PPM
from protocol.records import is_stamped
from syncloc.inputs.notes import Notes
from syncloc.inputs.recordings.options import CRYSTAL_SKEW_PPM, Options
from syncloc.inputs.recordings.slow_signal import time_scale
from syncloc.inputs.replay.node_list import NodeList

LEAST_PRIOR_SIGMA_M = 10.0
LEAST_SITE_SIGMA_M = 1.0
ONE_WAY_SHARE = 0.25
REPEATED_ROWS = 3


def settings_for(
    options: Options, node_list: NodeList, rows: Records, notes: Notes, reach_m: float = 0.0
) -> Settings:
    """`reach_m` is how far from the anchors agents may be, where that is known."""
    origin_m = centre_of(node_list.position_m)
    position_m = node_list.position_m - origin_m
    mean_m, area_m = np.zeros_like(origin_m), None
    if not reach_m and not is_stamped(rows):
        reach_m = float(np.median(np.abs(rows["range_m"])))
    sigma_m = max(2 * float(np.nan_to_num(np.abs(position_m)).max()), reach_m, LEAST_PRIOR_SIGMA_M)
    if options.area:
        corners_m = np.reshape(options.area, (2, 2)) - origin_m[:2]
        mean_m[:2], area_m = corners_m.mean(axis=0), tuple(corners_m.ravel().tolist())
        sigma_m = float(np.ptp(corners_m, axis=0).max()) / 2
    one_way = is_stamped(rows) and needs_one_way(rows, node_list)
    return Settings(
        dimensions=len(origin_m),
        prior_mean_m=tuple(mean_m.tolist()),
        prior_sigma_m=sigma_m,
        sigma_m=options.sigma,
        biased_links=bool(options.sigma) and _repeats(rows),
        area_m=area_m,
        offset_sigma_s=options.offset_sigma and options.offset_sigma * time_scale(options),
        skew_sigma=_skew_sigma_ppm(options, rows, notes) * PPM,
        one_way=one_way,
        calibrate=options.calibrate and not one_way,
        seed=options.seed,
        rounds=options.rounds,
        options=dict(options.options),
        link_sigma_m=options.link_sigma,
        site_sigma_m=site_sigma_m(position_m) if one_way else None,
    )


def site_sigma_m(position_m: Floats) -> tuple[float, ...] | None:
    """TDoA says little outside the anchors, and among level ones it hardly tells a height.

    So agents are taken to be spread as the anchors are, in a site that is no higher than it is
    wide. `position_m` is NaN for agents.
    """
    anchors_m = position_m[~np.isnan(position_m[:, 0])]
    if len(anchors_m) < 3:
        return None
    variance_m2 = anchors_m.var(axis=0)
    variance_m2[2:] += np.linalg.eigvalsh(np.cov(anchors_m[:, :2].T, bias=True))[0] / 4
    return tuple(np.sqrt(variance_m2).clip(LEAST_SITE_SIGMA_M).tolist())


def _repeats(rows: Records) -> bool:
    """Whether the usual link has so many rows that a bias could outweigh their mean's noise."""
    ends = rows["sender"], rows["receiver"]
    count = np.unique(pair_key(*ends), return_counts=True)[1]
    return bool(np.median(count) >= REPEATED_ROWS)


def needs_one_way(rows: Records, node_list: NodeList) -> bool:
    """Whether links with packets in one direction only are too many to ignore, or are needed."""
    unknowns = np.isnan(node_list.position_m).sum(axis=1)
    links = np.unique(link_key(rows["receiver"], rows["sender"]))
    ends = link_ends(links)
    both = np.isin(link_key(ends[1], ends[0]), links)
    two_way_links = np.bincount(ends[0, both], minlength=len(unknowns))
    underdetermined = (two_way_links <= unknowns) & (unknowns > 0)
    needed = underdetermined[ends[:, ~both]].any()
    return bool(needed or np.mean(~both) > ONE_WAY_SHARE)


def _skew_sigma_ppm(options: Options, rows: Records, notes: Notes) -> float:
    if not is_stamped(rows):
        return 0.0
    if options.skew_sigma is not None:
        return options.skew_sigma
    ends = rows[["sender", "receiver"]]  # sorted, so a link's packets are side by side
    if (ends[1:] == ends[:-1]).any():
        return CRYSTAL_SKEW_PPM
    notes.warn(
        "one packet per link and direction cannot show a skew, so all clocks are taken to run at "
        "the same rate; --skew-sigma says otherwise"
    )
    return 0.0

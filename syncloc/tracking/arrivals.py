"""TDoA as groups of arrivals: ranges from one node that share an unknown bias."""

import numpy as np

from node.plan import pair_key
from node.tracking.beliefs import NO_CLOCK
from node.tracking.observations import blank_observations
from node.tracking.tracker import Tracker
from protocol.arrays import Floats, Ints, Records
from protocol.instants import PS_PER_S
from syncloc.inputs.recordings.blocks import Block
from syncloc.tracking.timebase import wrapped

SYNC_MARGIN_PS = 10**7  # clocks that have only just met may be this far apart


def arrivals(node: Ints, peer: Ints, group: Ints, value_m: Floats, after_s: Floats) -> Records:
    rows = blank_observations(len(node))
    rows["node"], rows["peer"], rows["link"] = node, peer, pair_key(node, peer)
    rows["group"], rows["range_m"] = group, value_m
    rows["after_s"] = rows["peer_after_s"] = after_s
    return rows.take(np.argsort(group, kind="stable"))


def of_differences(rows: Block, after_s: Floats, sigma_m: Floats) -> Records:
    """Differences of one time against one base are one group, since they share its noise."""
    instant = np.unique(after_s, return_inverse=True)[1]
    keys = np.array([instant, rows.sender, rows.base])
    _, first, group = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    source = np.concatenate([first, np.arange(len(rows))])
    peer = np.concatenate([rows.base[first], rows.receiver])
    value_m = np.concatenate([np.zeros(len(first)), rows.range_m])
    group = 1 + group.ravel()[source]
    found = arrivals(rows.sender[source], peer, group, value_m, after_s[source])
    found["variance_m2"] = sigma_m[source][np.argsort(group, kind="stable")] ** 2 / 2
    return found


def of_blinks(rows: Block, after_s: Floats, tracker: Tracker, speed: float) -> Records:
    """From the receivers that know reference time."""
    timed = tracker.beliefs.hops[rows.receiver] < NO_CLOCK
    rows, stamps_ps = rows[timed], wrapped(rows.stamps_ps[timed, 1])
    reference_ps = tracker.clocks.reference_ps(tracker.beliefs, rows.receiver, stamps_ps)
    blink = _split(rows.blink, reference_ps, _longest_flight_ps(tracker, speed))
    _, first, group = np.unique(blink, return_index=True, return_inverse=True)
    value_m = (reference_ps - reference_ps[first][group]) * (speed / PS_PER_S)
    return arrivals(rows.sender, rows.receiver, 1 + group, value_m, after_s[timed][first][group])


def _longest_flight_ps(tracker: Tracker, speed: float) -> float:
    anchors_m = tracker.nodes.position_m[tracker.nodes.anchor]
    size_m = float(np.linalg.norm(np.ptp(anchors_m, axis=0))) if len(anchors_m) else np.inf
    return size_m / speed * PS_PER_S + SYNC_MARGIN_PS


def _split(blink: Ints, reference_ps: Ints, longest_ps: float) -> Ints:
    """By the order of rows, a receiver that missed one blink adds its next arrival to that one."""
    order, number = np.lexsort((reference_ps, blink)), np.zeros(len(blink), np.int64)
    apart = (np.diff(blink[order]) != 0) | (np.diff(reference_ps[order]) > longest_ps)
    number[order[1:]] = np.cumsum(apart)
    return number

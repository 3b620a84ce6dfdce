"""TDoA as groups of arrivals: ranges from one node that share an unknown bias."""

import numpy as np

from node.plan import pair_key
from node.tracking.observations import blank_observations
from node.tracking.tracker import Tracker
from protocol.arrays import Floats, Ints, Records
from protocol.instants import PS_PER_S
from syncloc.inputs.recordings.blinks import site_diagonal_m, split_at_gaps
from syncloc.inputs.recordings.blocks import Block
from syncloc.tracking.timebase import wrapped_to_int64

SYNC_MARGIN_PS = 10**7  # clocks that have only just met may be this far apart


def arrivals(
    node: Ints,
    peer: Ints,
    group: Ints,
    value_m: Floats,
    after_s: Floats,
    variance_m2: Floats | float = 0.0,
) -> Records:
    """As observations, sorted by group."""
    rows = blank_observations(len(node))
    rows["node"], rows["peer"], rows["link"] = node, peer, pair_key(node, peer)
    rows["group"], rows["range_m"], rows["variance_m2"] = group, value_m, variance_m2
    rows["after_s"] = rows["peer_after_s"] = after_s
    return rows.take(np.argsort(group, kind="stable"))


def of_differences(rows: Block, after_s: Floats, sigma_m: Floats) -> Records:
    """Differences of one time against one base are one group, since they share its noise."""
    instant = np.unique(after_s, return_inverse=True)[1]
    keys = np.array([instant, rows.sender, rows.base])
    _, first, group = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    # Each group gains an arrival of 0 at its base. A difference has the noise of two arrivals.
    source = np.concatenate([first, np.arange(len(rows))])
    return arrivals(
        node=rows.sender[source],
        peer=np.concatenate([rows.base[first], rows.receiver]),
        group=1 + group.ravel()[source],
        value_m=np.concatenate([np.zeros(len(first)), rows.range_m]),
        after_s=after_s[source],
        variance_m2=sigma_m[source] ** 2 / 2,
    )


def of_blinks(rows: Block, after_s: Floats, tracker: Tracker) -> Records:
    """From the receivers that know reference time."""
    timed = tracker.beliefs.has_clock[rows.receiver]
    rows, after_s = rows[timed], after_s[timed]
    stamps_ps = wrapped_to_int64(rows.stamps_ps[:, 1])
    arrived_ps = tracker.clocks.reference_ps(tracker.beliefs, rows.receiver, stamps_ps)
    site_m = site_diagonal_m(tracker.nodes.position_m) if tracker.nodes.anchor.any() else np.inf
    longest_ps = site_m / tracker.speed * PS_PER_S + SYNC_MARGIN_PS
    blink = split_at_gaps(rows.blink, arrived_ps, longest_ps)
    first = np.unique(blink, return_index=True)[1][blink]  # the first row of each row's blink
    value_m = (arrived_ps - arrived_ps[first]) * (tracker.speed / PS_PER_S)
    return arrivals(rows.sender, rows.receiver, 1 + blink, value_m, after_s[first])

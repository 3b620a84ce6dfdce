"""Blinks as one-way packets, from a tag whose clock is made up of their arrivals."""

from dataclasses import replace

import numpy as np

from coordinator.formatting import named
from node.links.statistics import median, total
from node.plan import link_key
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import M_PER_PS
from protocol.records import PACKET
from syncloc.inputs.notes import Notes
from syncloc.inputs.recordings.blinks import site_diagonal_m, split_at_gaps
from syncloc.inputs.replay.node_list import NodeList
from syncloc.inputs.replay.tdoa.clocks import UNSYNCHRONISED, Clock, rows_by_node
from syncloc.inputs.replay.tdoa.pseudoranges import Arrivals, note_unconnected, reduce_arrivals
from syncloc.inputs.replay.whole import rough_ps

SYNC_MARGIN_M = 1e3  # 3 µs: clocks that run free do not agree this well by chance
LONE = "of a blink that only one receiver timed"


def sort_blinks(
    rows: Records, node_list: NodeList, marked: bool, notes: Notes
) -> tuple[Records, NodeList]:
    """Settle which clocks there are, among rows from `read_whole`, before they get origins.

    A blink's send stamp becomes that of its first receiver, which is its `clock`. `marked` tells
    whether the user named the masters.
    """
    stamped, blinks = rows[rows["blink"] == 0], rows[rows["blink"] > 0]
    clocked = np.zeros(len(node_list.ids), bool)
    clocked[node_list.number[np.r_[stamped["ends"].ravel(), blinks["ends"][:, 1]]]] = True
    anchor = ~np.isnan(node_list.position_m[:, 0])
    if not (node_list.master & clocked).any():
        first = np.argmax(clocked * (1 + anchor))  # with a clock, and an anchor if there is one
        node_list = replace(node_list, master=np.arange(len(clocked)) == first)
    blinks = _against_first(blinks, node_list)
    sender = node_list.number[blinks["ends"][:, 0]]
    beacons = blinks[:0]
    anchors_hear_each_other = anchor[node_list.number[stamped["ends"]]].all(axis=1).any()
    if not anchors_hear_each_other:
        beacons = _between_receivers(blinks[anchor[sender]], node_list)
        blinks, sender = blinks[~anchor[sender]], sender[~anchor[sender]]
    # A sender with real stamps cannot have a made-up clock too.
    notes.count("with a missing value", clocked[sender].sum())
    blinks = blinks[~clocked[sender]]
    if not (marked or len(stamped) or len(beacons)) and _share_a_clock(blinks, node_list):
        notes.warn("no node is marked as master, so the receivers were taken to share one clock")
        node_list = replace(node_list, master=clocked)
    return np.concatenate([stamped, beacons, blinks]), node_list


def blinks_as_packets(
    blinks: Records, clocks: dict[int, Clock], node_list: NodeList, notes: Notes
) -> Records:
    """`blinks` are `whole.BLINK`. The packets' receive stamps are on straightened clocks."""
    arrived_ps, timed = _in_reference_time(blinks, clocks, node_list.ids, notes)
    blinks, arrived_ps = blinks[timed], arrived_ps[timed]
    if not len(blinks):
        return np.zeros(0, PACKET)
    group = _by_arrival(blinks, arrived_ps, node_list)
    first = np.unique(group, return_index=True)[1]
    sent_ps = arrived_ps[first][group]
    value_m = (arrived_ps - sent_ps) * M_PER_PS
    tag, receiver = blinks["sender"].astype(np.int64), blinks["receiver"].astype(np.int64)
    reduced = reduce_arrivals(Arrivals(tag, receiver, group, value_m, np.ones(len(blinks))))
    note_unconnected(tag[reduced.unconnected], node_list.ids, notes)
    notes.count("outlying packets", reduced.outlying.sum())
    notes.count(LONE, (~(reduced.used | reduced.outlying | reduced.unconnected)).sum())

    # Each link is centred on the instant for which clocks are estimated, so that its pseudorange
    # does not hang on the rate of the made-up clock.
    link, sent_ps = reduced.link, sent_ps[reduced.used]
    middle_ps = total(0, link, sent_ps.astype(float)) / np.bincount(link)
    packets = np.zeros(len(link), PACKET)
    packets["sender"], packets["receiver"] = tag[reduced.used], receiver[reduced.used]
    packets["tx_ps"] = sent_ps - middle_ps.astype(np.int64)[link]
    arrived_ps = packets["tx_ps"] + np.rint(reduced.value_m / M_PER_PS).astype(np.int64)
    for node, rows in rows_by_node(packets["receiver"]):
        packets["rx_ps"][rows] = clocks[node].local_ps(arrived_ps[rows])
    return packets


def _in_reference_time(
    blinks: Records, clocks: dict[int, Clock], ids: tuple[str, ...], notes: Notes
) -> tuple[Ints, Bools]:
    """Each arrival, and whether its receiver's clock is known then."""
    arrived_ps, timed = np.zeros(len(blinks), np.int64), np.zeros(len(blinks), bool)
    free = []
    for node, rows in rows_by_node(blinks["receiver"]):
        if node in clocks:
            arrived_ps[rows] = clocks[node].reference_ps(blinks["rx_ps"][rows])
            timed[rows] = clocks[node].covers(blinks["rx_ps"][rows])
        else:
            free.append(ids[node])
    notes.count(UNSYNCHRONISED, (~timed).sum())
    if free:
        notes.warn(
            f"nothing ties the clocks of {named(free)} to a master's, so their blinks are of no "
            "use: mark them as master if they share its clock, or else add repeated packets "
            "between them, or blinks from a surveyed tag"
        )
    return arrived_ps, timed


def _by_arrival(blinks: Records, arrived_ps: Ints, node_list: NodeList) -> Ints:
    """Each row's blink, by its time."""
    tag = blinks["sender"].astype(np.int64)
    link = link_key(tag, blinks["receiver"])
    # Clocks are known only to within the flights of their own packets, hence twice the site.
    longest_ps = (2 * site_diagonal_m(node_list.position_m) + SYNC_MARGIN_M) / M_PER_PS
    # A tag that blinks quickly needs a shorter limit: a third of its usual interval.
    order = np.lexsort((arrived_ps, link))
    same_link = np.diff(link[order]) == 0
    intervals_ps = np.diff(arrived_ps[order])[same_link].astype(float)
    usual_ps = median(len(node_list.ids), tag[order][1:][same_link], intervals_ps)
    limit_ps = np.where(usual_ps > 0, np.minimum(longest_ps, usual_ps / 3), longest_ps)
    return split_at_gaps(tag, arrived_ps, limit_ps[tag])


def _against_first(blinks: Records, node_list: NodeList) -> Records:
    """A blink's first receiver is a master if one heard it, or else the one listed first."""
    receiver = node_list.number[blinks["ends"][:, 1]]
    blinks = blinks.take(np.lexsort((receiver, ~node_list.master[receiver], blinks["blink"])))
    first = np.searchsorted(blinks["blink"], blinks["blink"])
    blinks["clock"] = blinks["ends"][first, 1]
    blinks["high"][:, 0], blinks["low"][:, 0] = blinks["high"][first, 1], blinks["low"][first, 1]
    return blinks


def _between_receivers(blinks: Records, node_list: NodeList) -> Records:
    """A surveyed sender synchronises anchors, as if the first had sent a packet to the others."""
    sender, first, own = blinks["ends"][:, 0], blinks["clock"], blinks["ends"][:, 1]
    sender_m, first_m, own_m = (
        node_list.position_m[node_list.number[it]] for it in (sender, first, own)
    )
    shift_m = _apart_m(first_m, own_m) + _apart_m(sender_m, first_m) - _apart_m(sender_m, own_m)
    usable = np.isfinite(shift_m) & (first != own)
    packets = blinks[usable]
    packets["low"][:, 1] += np.rint(shift_m[usable] / M_PER_PS).astype(np.int64)
    packets["ends"][:, 0], packets["blink"] = packets["clock"], 0
    return np.asarray(packets)


def _share_a_clock(blinks: Records, node_list: NodeList) -> bool:
    """Whether most arrivals have one of another receiver within a flight across the site."""
    tag, receiver, arrived_ps = *blinks["ends"].T, rough_ps(blinks)[:, 1]
    order = np.lexsort((arrived_ps, tag))
    tag, receiver, gap_m = tag[order], receiver[order], np.diff(arrived_ps[order]) * M_PER_PS
    near = gap_m < site_diagonal_m(node_list.position_m) + SYNC_MARGIN_M
    near &= (tag[1:] == tag[:-1]) & (receiver[1:] != receiver[:-1])
    return bool(len(blinks) and np.mean(np.r_[near, False] | np.r_[False, near]) > 0.5)


def _apart_m(first_m: Floats, second_m: Floats) -> Floats:
    return np.asarray(np.linalg.norm(first_m - second_m, axis=1))

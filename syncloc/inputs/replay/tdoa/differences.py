"""A file of differences as one-way packets that each tag hears from masters."""

from dataclasses import dataclass, replace

import numpy as np

from node.links.measured import each_once
from node.links.statistics import rank_within
from node.plan import link_key
from protocol.arrays import Ints, Records
from protocol.instants import M_PER_PS
from protocol.records import PACKET
from syncloc.inputs.notes import Notes
from syncloc.inputs.replay.node_list import NodeList
from syncloc.inputs.replay.tdoa.pseudoranges import Arrivals, note_unconnected, reduce_arrivals

SPACING_PS = 10**9  # of the packets, which only has to keep them apart


@dataclass(frozen=True)
class Converted:
    node_list: NodeList
    packets: Records
    sigma_m: float | None  # of one packet, where that of the differences is given


def convert_differences(
    rows: Records, node_list: NodeList, sigma_m: float | None, notes: Notes
) -> Converted:
    """`rows` are `whole.DIFFERENCE`, and `sigma_m` is the noise of those that state none."""
    tag, base, receiver = node_list.number[rows["nodes"]].T
    master = np.isin(np.arange(len(node_list.ids)), [base, receiver])
    kept = ~master[tag]
    notes.count("of a tag that is also a receiver", (~kept).sum())
    rows, tag, base, receiver = rows[kept], tag[kept], base[kept], receiver[kept]
    node_list = replace(node_list, master=master)
    if not len(rows):
        return Converted(node_list, np.zeros(0, PACKET), None)

    stated_m = np.where(rows["sigma_m"] > 0, rows["sigma_m"], sigma_m or 0.0)
    usual_m = float(np.median(stated_m[stated_m > 0])) if stated_m.any() else 1.0
    weight = np.where(stated_m > 0, stated_m, usual_m) ** -2.0
    group, first = _groups(link_key(tag, base), receiver, rows["instant"])
    # After the rows' own arrivals, each group gains one of 0 at its base.
    source = np.r_[np.arange(len(rows)), first]
    value_m = np.r_[rows["difference_m"], np.zeros(len(first))]
    arrivals = Arrivals(
        tag[source], np.r_[receiver, base[first]], group[source], value_m, weight[source]
    )
    reduced = reduce_arrivals(arrivals)
    unconnected = reduced.unconnected[: len(rows)]
    note_unconnected(tag[unconnected], node_list.ids, notes)
    base_fits = ~reduced.outlying[len(rows) :][group]
    left_out = ~(reduced.used[: len(rows)] & base_fits) & ~unconnected
    notes.count("outlying differences", left_out.sum())

    packets = np.zeros(len(reduced.link), PACKET)
    packets["receiver"] = arrivals.tag[reduced.used]
    packets["sender"] = arrivals.receiver[reduced.used]
    packets["tx_ps"] = _repeats(reduced.link) * SPACING_PS
    packets["rx_ps"] = packets["tx_ps"] + np.rint(reduced.value_m / M_PER_PS).astype(np.int64)
    link = link_key(packets["sender"], packets["receiver"])
    packets = packets.take(each_once(link, packets["tx_ps"]))
    return Converted(node_list, packets, usual_m / 2**0.5 if stated_m.all() else None)


def _groups(tag_and_base: Ints, receiver: Ints, instant: Ints) -> tuple[Ints, Ints]:
    """Each row's group, and each group's first row.

    Differences of one time against one base share its noise. A receiver that repeats begins a
    new group, so a file needs no times.
    """
    epoch = _paired(tag_and_base, instant)
    group = _paired(epoch, _repeats(_paired(epoch, receiver)))
    return group, np.unique(group, return_index=True)[1]


def _paired(first: Ints, second: Ints) -> Ints:
    """One number from 0 for each distinct pair."""
    first, second = (np.unique(it, return_inverse=True)[1] for it in (first, second))
    return np.unique(first * len(first) + second, return_inverse=True)[1]


def _repeats(key: Ints) -> Ints:
    """How often each row's key has come before."""
    order, before = np.argsort(key, kind="stable"), np.zeros(len(key), np.int64)
    before[order] = rank_within(key[order])
    return before

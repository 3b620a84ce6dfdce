"""A batch's links, and the measurements that their two ends have shared so far."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from node.links.fit import LinkFit, fit_links
from node.plan import Plan
from node.settings import Settings
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.records import by_link, is_stamped


@dataclass(frozen=True)
class Links:
    """E links, each seen from one end, sorted by (node, peer).

    `heard` and `told` have the field `link` and either `PACKET_FIELDS` or `RANGE_FIELDS`. They
    are sorted by link, then by time. A link may have no rows: out of range, or all were lost.
    Stamps count from the start of the present time step. A new measurement makes a new `Links`.
    """

    nodes: int  # the size of the batch
    node: Ints  # (E,) the row in the batch of the node at this end
    peer: Ints  # (E,) the number of the node at the other end
    heard: Records  # measured at this end: the peer sent
    told: Records  # measured at the other end, and echoed: this end sent
    blocked: Bools  # (E,) the radio flags the path as non-line-of-sight
    settings: Settings

    def __len__(self) -> int:
        return len(self.node)

    @property
    def stamped(self) -> bool:
        """Whether the rows are packets with time stamps, rather than ranges."""
        return is_stamped(self.heard)

    @cached_property
    def fit(self) -> LinkFit:
        return fit_links(len(self), self.heard, self.told, self.settings)

    def total(self, values: Floats | Bools) -> Floats:
        """Sum (E, ...) over each node's links, to (N, ...). The batch's size changes no bit."""
        summed = np.zeros((self.nodes, *values.shape[1:]))
        rows, starts = self._first_links
        if len(rows):
            summed[rows] = np.add.reduceat(values, starts, axis=0, dtype=np.float64)
        return summed

    def mean(self, values: Floats, used: Bools) -> Floats:
        """Over each node's used links; 0 without any."""
        return self.total(np.where(used, values, 0)) / np.maximum(self.total(used), 1)

    def most(self, values: Floats) -> Floats:
        """The greatest over each node's links; 0 without any."""
        greatest, (rows, starts) = np.zeros(self.nodes), self._first_links
        if len(rows):
            greatest[rows] = np.maximum.reduceat(values, starts)
        return greatest

    @cached_property
    def _first_links(self) -> tuple[Ints, Ints]:
        """The nodes that have links, and each one's first link."""
        rows, starts = np.unique(self.node, return_index=True)
        return rows, starts


def links_from(plan: Plan, rows: Records) -> Links:
    """A whole network's links in its last step, as if all `PACKET` or `RANGE` rows were echoed."""
    sender, receiver = rows["sender"], rows["receiver"]
    heard = merged([by_link(rows, plan.find_links(receiver, sender))])
    told = merged([by_link(rows, plan.find_links(sender, receiver))])
    return Links(
        len(plan.nodes), plan.node, plan.peer, heard, told, plan.blocked[-1], plan.settings
    )


def merged(pieces: list[Records]) -> Records:
    """Sorted by link and time, with each row once."""
    rows = np.concatenate(pieces)
    return rows.take(each_once(rows["link"], rows["tx_ps" if is_stamped(rows) else "serial"]))


def each_once(link: Ints, time: Ints) -> Ints:
    """The order that sorts rows by link and time, and leaves out repeats."""
    order = np.argsort(link, kind="stable")
    link, time = link[order], time[order]
    same = link[1:] == link[:-1]
    if (same & (time[1:] < time[:-1])).any():  # seldom, and a second key costs three times as much
        later = np.lexsort((time, link))
        order, time = order[later], time[later]
    first = np.ones(len(order), bool)
    first[1:] = ~same | (time[1:] != time[:-1])
    return order[first]

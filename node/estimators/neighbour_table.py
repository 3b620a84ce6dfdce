"""The latest message of one kind that each link has brought."""

from functools import cached_property

import numpy as np

from node.estimators.base import Mail
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.records import Layout


class NeighbourTable(Mail):
    """Reads as a `Mail` with a row for each link, and never changes.

    In a large batch many links carry the same broadcast, so `messages` holds each one once.
    """

    def __init__(self, messages: Mail, row: Ints, fresh: Bools) -> None:
        self.messages = messages
        self.row = row  # of each link, in `messages`
        self.fresh = fresh  # the link's message has changed in this round

    @classmethod
    def silent(cls, layout: Layout, links: int) -> "NeighbourTable":
        return cls(Mail.empty(layout, 1), np.zeros(links, np.int64), np.zeros(links, bool))

    @cached_property
    def records(self) -> Records:
        return self.messages.select(self.row).records

    @cached_property
    def count(self) -> Ints:
        return self.messages.count.take(self.row)

    def select(self, rows: Ints) -> Mail:
        return self.messages.select(self.row[rows])

    def first(self, field: str) -> Floats:
        """Of each link's first record; 0 where there is none."""
        return self.messages[field][:, 0].take(self.row, axis=0)

    def stale(self) -> "NeighbourTable":
        return NeighbourTable(self.messages, self.row, np.zeros(len(self.row), bool))

    def receive(self, links: Ints, mail: Mail, source: Ints) -> "NeighbourTable":
        """The table once each of `links` has brought its `source` row of `mail`."""
        everyone = len(links) == len(self.row) and bool((links[1:] > links[:-1]).all())
        old, was = self.messages, self.row if everyone else self.row.take(links)
        # Links with one source mostly had one message before, so one comparison serves them all.
        usual = np.zeros(len(mail.count), np.int64)
        usual[source] = was
        changed = mail.differs(old.select(usual)).take(source)
        if len(odd := np.flatnonzero(was != usual.take(source))):
            changed[odd] = mail.select(source[odd]).differs(old.select(was[odd]))
        if everyone:
            return NeighbourTable(mail, source, self.fresh | changed)
        row, fresh = self.row.copy(), self.fresh.copy()
        fresh[links[changed]], row[links] = True, len(old.count) + source
        both = Mail(np.concatenate([old.records, mail.records]), np.r_[old.count, mail.count])
        used = np.zeros(len(both.count), bool)
        used[row] = True
        return NeighbourTable(
            both.select(np.flatnonzero(used)), (np.cumsum(used) - 1).take(row), fresh
        )

"""The neighbours' latest beliefs, decoded once, and which nodes have had news."""

from collections.abc import Mapping

import numpy as np

from node.estimators.base import Mail
from node.estimators.multimode.message import from_mail
from node.estimators.multimode.modes import Modes, Peers
from node.links.measured import Links
from protocol.arrays import Bools, Ints
from protocol.records import Layout


class Hearing:
    def __init__(self, size: int, links: int, watched: Mapping[str, Layout]) -> None:
        self.peers = Peers(Modes.none(size, 1), np.zeros(links, np.int64))
        self.peer_noise_m = np.zeros(links)
        self._heard = {name: Mail.empty(layout, links) for name, layout in watched.items()}
        self._links: Links | None = None
        self.rows = np.zeros(links, np.int64)  # measurements on each link

    def listen(self, links: Links, inbox: Mapping[str, Mail]) -> Bools:
        """Which nodes have a new message of a watched kind, or a new measurement."""
        news = np.zeros(len(links), bool)
        for name, heard in self._heard.items():
            rows = np.flatnonzero(inbox[name].differs(heard))
            fresh = inbox[name].select(rows)
            heard.put(rows, fresh)
            news[rows] = True
            if name == "modes" and len(rows):
                self._decode(rows, links.peer[rows], fresh)
        if links is not self._links:
            rows = np.bincount(np.r_[links.heard["link"], links.told["link"]], minlength=len(links))
            news |= rows != self.rows
            self._links, self.rows = links, rows
        return np.bincount(links.node[news], minlength=links.nodes) > 0

    def _decode(self, rows: Ints, peer: Ints, fresh: Mail) -> None:
        """In a large batch many links carry the same broadcast, which is decoded only once."""
        own = np.arange(len(rows))
        sample = np.zeros(peer.max() + 1, np.int64)
        sample[peer] = own
        source = np.where(fresh.differs(fresh.select(sample[peer])), own, sample[peer])
        new, noise_m = from_mail(fresh.select(np.flatnonzero(source == own)))
        place = (np.cumsum(source == own) - 1)[source]
        self.peer_noise_m[rows] = noise_m[place]
        old, row = self.peers.table, self.peers.row.copy()
        row[rows] = len(old.count) + place
        both = zip(vars(old).values(), vars(new).values(), strict=True)
        table = Modes(*(np.concatenate(pair, axis=-1) for pair in both))
        used = np.bincount(row) > 0
        self.peers = Peers(table.take(np.flatnonzero(used)), (np.cumsum(used) - 1)[row])

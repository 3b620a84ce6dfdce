"""Average TimeSync: Sync III-A, after Schenato and Fiorentin."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from node.estimators.base import Mail
from node.estimators.clocks.base import check_between, clock_fields, read_clocks
from node.estimators.clocks.consensus import Consensus
from node.estimators.clocks.lines import MAX_SLOPE
from node.links.measured import Links
from node.links.statistics import rank_within
from node.settings import Settings
from protocol.arrays import Bools, Floats
from protocol.instants import PS_PER_S
from protocol.records import Layout


class Ats(Consensus):
    """The virtual clock is local time minus `clocks`, so its rate α̂ is 1 − slope.

    It takes every delay for zero. The common time therefore keeps slipping, and it never settles.
    """

    summary = "A common clock without a master, by average consensus on one-way packets"
    masterless = True
    needs_echo = False
    default_rounds = 300
    options: ClassVar = {"memory": 0.6}  # all three ρ of Sync footnote 6

    @classmethod
    def layouts(cls, settings: Settings) -> dict[str, Layout]:
        return {"clock": Layout(clock_fields(settings))}

    @classmethod
    def check_options(cls, settings: Settings) -> None:
        check_between(settings.options, "memory", 0, 0.99)

    def reset(self) -> None:
        super().reset()
        self._filtered: tuple[Links, Floats, Bools] | None = None

    def send(self) -> dict[str, Mail]:
        return {"clock": self.post("clock", self.speakers(), self.clocks)}

    def update(self, inbox: Mapping[str, Mail]) -> None:
        links, own, memory = self.links, self.clocks, float(self.settings.options["memory"])
        if not self._filtered or self._filtered[0] is not links:
            self._filtered = links, *relative_slopes(links, memory)
        _, relative, rated = self._filtered
        peers, heard = read_clocks(inbox["clock"])
        heard &= np.bincount(links.heard["link"], None, len(links)) > 0
        usable, started = np.flatnonzero(heard), self.speakers()
        self.note_use(heard, rated)
        latest = links.heard[np.searchsorted(links.heard["link"], usable, "right") - 1]
        at_s = latest["rx_ps"] / PS_PER_S
        # What this node's slope and offset would be if its virtual clock were the neighbour's
        slope = (relative + (1 - relative) * peers.slope)[usable]
        offset_s = (latest["rx_ps"] - latest["tx_ps"]) / PS_PER_S
        offset_s = offset_s + peers[usable].offset_at(latest["tx_ps"] / PS_PER_S)
        # A node takes its neighbours' packets one after the other.
        node, rated = links.node[usable], rated[usable]
        turns = rank_within(node)
        for turn in range(turns.max(initial=-1) + 1):
            k = np.flatnonzero(turns == turn)
            i = node[k]
            gain = 1 - memory * started[i]  # a newcomer takes the neighbour's clock whole
            # ô += (1 − ρ) (τ̂_j − τ̂_i), and α̂ = ρ α̂ + (1 − ρ) η α̂_j without a jump in τ̂_i
            before_s = own[i].offset_at(at_s[k])
            own.at_s[i], own.offset_s[i] = at_s[k], before_s + gain * (offset_s[k] - before_s)
            own.slope[i] += gain * rated[k] * (slope[k] - own.slope[i])


def relative_slopes(links: Links, memory: float) -> tuple[Floats, Bools]:
    """1 − η for each link, and whether it is known. η = ρ η + (1 − ρ) Δτ_j / Δτ_i, per packet."""
    rows = links.heard
    own_ps, peer_ps = np.diff(rows["rx_ps"]), np.diff(rows["tx_ps"])
    pairs = (np.diff(rows["link"]) == 0) & (np.abs(own_ps - peer_ps) < MAX_SLOPE * own_ps)
    pairs &= links.settings.skew_sigma > 0
    link, slope = rows["link"][1:][pairs], (own_ps - peer_ps)[pairs] / own_ps[pairs]
    # The recursion in closed form, started at the first ratio
    place = np.arange(len(link))
    weight = memory ** (np.searchsorted(link, link, "right") - 1 - place)
    weight = weight * np.where(place == np.searchsorted(link, link), 1, 1 - memory)
    filtered = np.bincount(link, weight * slope, len(links)).astype(np.float64)
    return filtered, np.bincount(link, None, len(links)) > 0

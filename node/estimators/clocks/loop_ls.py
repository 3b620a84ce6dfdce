"""Loop-constrained least squares by coordinate descent: Sync III-C, after Solis et al."""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from node.estimators.base import Mail
from node.estimators.clocks.base import check_between, clock_fields, read_clocks
from node.estimators.clocks.consensus import Consensus, across, log_rate, slope_of
from node.estimators.clocks.lines import MAX_SLOPE, Lines, relations
from node.links.measured import Links
from node.settings import Settings
from protocol.arrays import Floats, Records
from protocol.instants import PS_PER_S
from protocol.records import Layout


class LoopLs(Consensus):
    summary = "Offset and skew by coordinate descent on the sums around loops"
    default_rounds = 1000
    options: ClassVar = {"forgetting": 0.9}  # λ of Sync footnote 6

    @classmethod
    def layouts(cls, settings: Settings) -> dict[str, Layout]:
        return {"clock": Layout([*clock_fields(settings), ("reached", "u1")])}

    @classmethod
    def check_options(cls, settings: Settings) -> None:
        check_between(settings.options, "forgetting", 0.01, 1)

    def reset(self) -> None:
        super().reset()
        self.joined |= self.nodes.master
        self.reached = self.nodes.master  # without a master, an agreed time is not the reference
        self._fitted: tuple[Links, Lines] | None = None

    def send(self) -> dict[str, Mail]:
        return {"clock": self.post("clock", self.speakers(), self.clocks, reached=self.reached)}

    def update(self, inbox: Mapping[str, Mail]) -> None:
        links, nobody = self.links, np.zeros(len(self.nodes), bool)
        if not self._fitted or self._fitted[0] is not links:
            self._fitted = (
                links,
                recent_relations(links, float(self.settings.options["forgetting"])),
            )
        link = self._fitted[1]
        peers, heard = read_clocks(inbox["clock"])
        usable = heard & link.has_offset & ~self.nodes.master[links.node]
        told = across(link, peers)
        # One node's v that minimises ‖Av − x‖² is the mean of its neighbours' v plus the link's x.
        own = log_rate(self.clocks.slope)
        rates = log_rate(link.slope) + log_rate(peers.slope)
        slope = slope_of(self.mean(rates, usable & link.has_slope, own, nobody))
        self.move_to(self.average_offsets(told, usable, slope, nobody), link, usable)
        self.note_use(usable, link.has_slope)
        self.reached = self.reached | (links.total(usable * inbox["clock"]["reached"][:, 0]) > 0)

    def estimates(self) -> Records:
        return self.report(self.clocks, self.reached)


def recent_relations(links: Links, forgetting: float) -> Lines:
    """Least squares on each link, in which a packet's weight shrinks with each later one."""
    fitted = relations(links.fit)  # its variances only say what is known, and how finely
    inward = _moments(len(links), links.heard, "rx_ps", "tx_ps", forgetting)
    outward = _moments(len(links), links.told, "tx_ps", "rx_ps", forgetting)
    at_s, offset_s, spread_s2, product_s2 = (inward + outward) / 2
    slope = np.zeros(len(links))
    np.divide(product_s2, spread_s2, out=slope, where=fitted.has_slope & (spread_s2 > 0))
    recent = replace(fitted, at_s=at_s, offset_s=offset_s, slope=slope)
    return recent.where(np.abs(slope) < MAX_SLOPE, Lines.flat(len(links)))


def _moments(links: int, rows: Records, own: str, peer: str, forgetting: float) -> Floats:
    """The weighted means of time and lag, and their centred sums, in one direction."""
    link = rows["link"]
    weight = forgetting ** (np.searchsorted(link, link, "right") - 1 - np.arange(len(link)))
    total = np.maximum(np.bincount(link, weight, links), 1)
    time_s, lag_s = rows[own] / PS_PER_S, (rows[own] - rows[peer]) / PS_PER_S
    means = [np.bincount(link, weight * values, links) / total for values in (time_s, lag_s)]
    time_s, lag_s = time_s - means[0][link], lag_s - means[1][link]
    sums = [np.bincount(link, weight * time_s * values, links) for values in (time_s, lag_s)]
    return np.array(means + sums)

"""The timing exchange, for a batch: beacons, echoes of what was measured, and retries."""

import numpy as np

from node.links.measured import Links, merged
from node.plan import Plan
from node.settings import transmitting
from protocol.arrays import Bools, Ints, Records
from protocol.records import by_link, is_stamped

FORCED_ASKS = 8  # rounds in which a node asks even if it lacks nothing, so that one gets through
MAX_RENEWALS = 8  # of one link's retries in a time step


class Timing:
    """One time step's measurements.

    Every node broadcasts stamped beacons, then echoes what it measured, so that both ends of a
    link hold the same rows. A node that still lacks a row asks for it in a stamped frame, and the
    neighbour answers with a new beacon and all its rows of that link. A passive agent does none of
    that, and is asked for nothing.
    """

    def __init__(self, plan: Plan, step: int, echo: bool) -> None:
        self._plan, self._step, self._echo = plan, step, echo
        self._to_hear = plan.to_hear[step]
        self._transmits = transmitting(plan.nodes, plan.settings)
        # Links that carry frames both ways. An anchor expects no beacon from a passive agent.
        self._mutual = self._transmits[plan.node] & (
            (self._to_hear > 0) | (not plan.settings.passive)
        )
        self._to_be_told = plan.to_be_told[step] * (self._mutual & echo)
        link = plan.find_links(plan.recorded["receiver"], plan.recorded["sender"])
        recorded = by_link(plan.recorded, link)
        self._no_rows = np.zeros(0, recorded.dtype)
        # Each of these is a list of pieces, which are merged only when they are read.
        self._heard, self._told, self._unechoed = [recorded], [self._no_rows], [recorded]
        self._heard_count = self._per_link(link)
        self._retries_left = np.full(len(plan.node), plan.schedule.retries + plan.schedule.beacons)
        self._renewals_left = np.full(len(plan.node), MAX_RENEWALS)
        self._forced_asks_left = np.zeros(len(plan.node), np.int64)
        self._begun = False
        self._asked = np.zeros(len(plan.node), bool)  # by the neighbour, since the last round
        self._links: Links | None = None  # None when new rows have come
        self._complete = False  # there is nothing to ask for

    def send(self, round_: int) -> tuple[Bools, Ints, Records]:
        """Which nodes stamp their frame, which links they ask on, and the rows that they echo."""
        plan, schedule = self._plan, self._plan.schedule
        if not self._begun and round_ > 1 and not self._echo:
            # A late node cannot tell without echoes who has measured it.
            self.force_asks(np.arange(len(plan.node)), FORCED_ASKS)
        self._begun = True
        asks, echoes = np.zeros(0, np.int64), self._no_rows
        if self._complete and not self._unechoed and not self._asked.any():
            return np.zeros(len(plan.nodes), bool), asks, echoes
        if round_ > schedule.beacons + self._echo and not self._complete:
            asks = self._take_asks()
        stamped = self._stamped(round_, asks)
        if self._echo and round_ >= min(schedule.beacons + 1, schedule.timing_rounds):
            echoes = self._take_echoes()
        self._asked[:] = False
        return stamped, asks, echoes

    def receive(self, measured: Records, asked: Ints, echoes: Records) -> None:
        """Rows are keyed by link; `measured` has at most one for each."""
        self._asked[asked] = True
        measured = measured[(self._heard_count < self._to_hear)[measured["link"]]]
        if len(measured):
            self._heard_count[measured["link"]] += 1
            self._heard.append(measured)
            self._unechoed.append(measured[self._mutual[measured["link"]]])
            self._links = None
        if len(echoes):
            self._told.append(echoes)
            self._links = None

    def force_asks(self, links: Ints, rounds: int) -> None:
        """Ask on these links in the next rounds, even if nothing is known to be missing."""
        self._forced_asks_left[links] = rounds
        self._complete = False

    def renew_retries(self, resumed: Bools) -> Bools:
        """Give links that are heard again their retries back. Returns those that will use them."""
        retries = self._plan.schedule.retries
        renewed = resumed & self._lacking() & (self._renewals_left > 0) & (retries > 0)
        self._retries_left[renewed] = retries
        self._renewals_left -= renewed
        self._complete &= not renewed.any()
        return renewed

    @property
    def links(self) -> Links:
        if self._links is None:
            plan = self._plan
            self._heard, self._told = [merged(self._heard)], [merged(self._told)]
            start_ps = self._step * plan.schedule.step_ps
            heard, told = _since(self._heard[0], start_ps), _since(self._told[0], start_ps)
            blocked = plan.blocked[self._step]
            self._links = Links(
                len(plan.nodes), plan.node, plan.peer, heard, told, blocked, plan.settings
            )
        return self._links

    def _lacking(self) -> Bools:
        told = self._per_link(self.links.told["link"])
        lacking: Bools = (self._heard_count < self._to_hear) | (told < self._to_be_told)
        lacking &= self._mutual
        return lacking

    def _take_asks(self) -> Ints:
        retrying = self._lacking() & (self._retries_left > 0)
        forced = self._forced_asks_left > 0
        self._retries_left -= retrying
        self._forced_asks_left -= forced
        asks = np.flatnonzero((retrying | forced) & self._mutual)
        self._complete = not len(asks)
        return asks

    def _stamped(self, round_: int, asks: Ints) -> Bools:
        """(N,): a node stamps its scheduled beacons, its asks, and its answers to others' asks."""
        plan, scheduled = self._plan, round_ <= self._plan.schedule.beacons
        if scheduled and plan.settings.passive:
            return self._transmits.copy()  # an anchor cannot know whether anyone listens
        stamped = np.zeros(len(plan.nodes), bool)
        if plan.schedule.beacons:
            wanted = self._asked | scheduled
            wanted[asks] = True
            stamped[plan.node[wanted & (plan.to_be_told[self._step] > 0)]] = True
        return stamped

    def _take_echoes(self) -> Records:
        """The rows that were never echoed, and all rows of the links that ask."""
        pieces, self._unechoed = self._unechoed, []
        if self._asked.any():
            pieces += [rows[self._asked[rows["link"]]] for rows in self._heard]
        return merged(pieces) if pieces else self._no_rows

    def _per_link(self, link: Ints) -> Ints:
        return np.bincount(link, minlength=len(self._plan.node))


def _since(rows: Records, start_ps: int) -> Records:
    """The rows with their stamps counted from `start_ps`."""
    if start_ps and is_stamped(rows):
        rows = rows.copy()
        rows["tx_ps"] -= start_ps
        rows["rx_ps"] -= start_ps
    return rows

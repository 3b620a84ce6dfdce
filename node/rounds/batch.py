"""Everything that a batch of nodes does in a round, as arrays. Both engines drive this class."""

from dataclasses import dataclass

import numpy as np

from node.estimators.base import Mail
from node.estimators.neighbour_table import NeighbourTable
from node.estimators.registry import load
from node.links.measured import Links
from node.plan import Plan
from node.rounds import trickle
from node.rounds.timing import Timing
from node.settings import transmitting
from protocol.arrays import Bools, Ints, Records
from protocol.instants import PS_PER_S
from protocol.records import Layout, finite, measurement_fields


@dataclass(frozen=True)
class Outgoing:
    stamped: Bools  # (N,)
    asks: Ints  # links
    echoes: Records  # keyed by link
    mail: dict[str, Mail]  # valid until the next `send`


@dataclass(frozen=True)
class Incoming:
    """What came of the frames that neighbours sent in round `sequence`."""

    sequence: int
    measured: Records  # keyed by link
    asked: Ints  # links
    echoes: Records  # keyed by link
    mail: dict[str, tuple[Ints, Mail, Ints]]  # links, messages, and the row that each link brings


def wire_layouts(plan: Plan) -> dict[str, Layout]:
    """In the order of their codes. Newer parts come last, so that the others keep theirs."""
    kind = load(plan.algorithm)
    layouts = kind.layouts(plan.settings)
    return {name: layouts[name] for name in sorted(layouts, key=kind.newer_parts.__contains__)}


class Batch:
    """Call `send`, then `receive` for whatever arrives, then `update`."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        kind = load(plan.algorithm)
        self.layouts = wire_layouts(plan)
        self.compact = True  # every node of the run knows compact echoes
        self._withheld: tuple[str, ...] = ()
        self._echo = kind.needs_echo
        self._transmits = transmitting(plan.nodes, plan.settings)
        self._lossy = np.full(len(plan.nodes), plan.schedule.expect_loss)
        self._ticks = 0  # rounds that this batch has played: the time of its timers
        self._begin_step(0)
        self._estimator = kind(plan.nodes, self._timing.links, plan.settings)
        self.active = np.ones(len(plan.nodes), bool)  # had, or will have, something to do

    @property
    def links(self) -> Links:
        return self._timing.links

    def send(self, sequence: int) -> Outgoing:
        plan, schedule = self.plan, self.plan.schedule
        step, round_ = schedule.locate(sequence)
        if step != self._step:
            elapsed_s = (step - self._step) * schedule.step_ps / PS_PER_S
            self._begin_step(step)
            self._estimator.links = self.links
            self._estimator.advance(elapsed_s, plan.travelled_m[step])
        self._ticks += 1
        stamped, asks, echoes = self._timing.send(round_)
        self._lossy[plan.node[asks]] = True
        self._estimator.round = max(round_ - schedule.timing_rounds, 0)
        self.active = stamped | (not self._estimator.round or step < schedule.steps - 1)
        self.active[plan.node[asks]] = self.active[plan.node[echoes["link"]]] = True
        mail = {}
        if self._estimator.round:
            self._estimator.links = self.links
            offered = self._estimator.send()
            mail = {name: self._post(name, offered.get(name)) for name in self.layouts}
            self._inconsistent[:] = False
        return Outgoing(stamped, asks, echoes, mail)

    def receive(self, incoming: Incoming) -> None:
        if self.plan.schedule.locate(incoming.sequence)[0] != self._step:
            return
        self._timing.receive(incoming.measured, incoming.asked, incoming.echoes)
        asked = self.plan.node[incoming.asked]
        # Whoever asks may have restarted, and so have missed our messages too.
        self._lossy[asked] = self._inconsistent[asked] = True
        resumed = self._note_heard(incoming)
        for name, (links, mail, source) in incoming.mail.items():
            if name in self._withheld:
                continue
            newer = self._inbox_sequence[name][links] < incoming.sequence
            if not newer.all():
                links, source = links[newer], source[newer]
            self._inbox_sequence[name][links] = incoming.sequence
            self._inbox[name] = table = self._inbox[name].receive(links, mail, source)
            self._received.add(name)
            if self._lossy.any():
                self._note_news(links[table.fresh[links]], resumed)

    def update(self) -> Records:
        """End the round, and return the estimates."""
        if not self._estimator.round:
            return self._estimator.blank()
        self._estimator.links = self.links
        self.active |= self._estimator.busy()
        self._estimator.update(self._inbox)
        while self._received:
            name = self._received.pop()
            self._inbox[name] = self._inbox[name].stale()
        return self._estimator.estimates()

    def expect_loss(self) -> None:
        self._lossy[:] = True

    def withhold_newer(self) -> None:
        """From now on, send and heed only the parts that the first release knows."""
        self.compact = False
        self._withheld = tuple(it for it in self._estimator.newer_parts if it in self.layouts)
        for name in self._withheld:
            self._sent[name].count[:], self._sent[name].records[:] = 0, 0
            self._inbox[name] = NeighbourTable.silent(self.layouts[name], len(self.plan.node))

    def greet(self, link: int, rounds: int) -> None:
        """Ask a neighbour that was out of reach for all it has, in each of the next rounds."""
        self._timing.greet(np.array([link]), rounds)

    def measurements(self) -> Records:
        """What these nodes measured in this step, as rows of `PACKET` or `RANGE`."""
        plan, heard = self.plan, self.links.heard
        rows = np.zeros(len(heard), plan.recorded.dtype)
        rows["sender"] = plan.peer[heard["link"]]
        rows["receiver"] = plan.nodes.number[plan.node[heard["link"]]]
        for name, _ in measurement_fields(rows):
            rows[name] = heard[name]
        return rows

    def _begin_step(self, step: int) -> None:
        nodes, links = len(self.plan.nodes), len(self.plan.node)
        self._step = step
        self._timing = Timing(self.plan, step, self._echo)
        self._inconsistent = np.zeros(nodes, bool)  # a neighbour may lack this node's messages
        self._heard_at = np.full(links, self._ticks)
        layouts = self.layouts.items()
        self._inbox = {name: NeighbourTable.silent(layout, links) for name, layout in layouts}
        self._received: set[str] = set()  # kinds, in this round
        self._inbox_sequence = {name: np.zeros(links, np.int64) for name in self.layouts}
        self._sent = {
            name: Mail.empty(layout, links if layout.per_neighbour else nodes)
            for name, layout in layouts
        }
        self._reset_at = {name: np.zeros_like(sent.count) for name, sent in self._sent.items()}

    def _note_heard(self, incoming: Incoming) -> Bools:
        """(E,): the links that are heard again after a long silence. Their retries start anew."""
        heard = np.zeros(len(self._heard_at), bool)
        for links in (incoming.measured["link"], incoming.asked, incoming.echoes["link"]):
            heard[links] = True
        for links, *_ in incoming.mail.values():
            heard[links] = True
        resumed: Bools = heard & (self._ticks - self._heard_at > trickle.SILENT_ROUNDS)
        self._heard_at[heard] = self._ticks
        if resumed.any():
            self.active[self.plan.node[self._timing.renew(resumed)]] = True
        return resumed

    def _note_news(self, links: Ints, resumed: Bools) -> None:
        """News may come in a late repeat. If its link was cut, the other end has missed ours."""
        links = links[self._lossy[self.plan.node[links]]]
        self.active[self.plan.node[links]] = True
        self._inconsistent[self.plan.node[links[resumed[links]]]] = True

    def _post(self, name: str, offered: Mail | None) -> Mail:
        """The offered messages that are new, and the old ones that are due to be repeated."""
        sent, reset_at = self._sent[name], self._reset_at[name]
        if (offered is None or not offered.count.any()) and not sent.count.any():
            return sent
        owner = self.plan.node if self.layouts[name].per_neighbour else np.arange(len(sent.count))
        if offered is not None and offered.count.any() and name not in self._withheld:
            rows = np.flatnonzero(offered.count * self._transmits[owner])
            mail = offered.select(rows)
            mail.records[np.arange(mail.records.shape[1]) >= mail.count[:, None]] = 0
            new = np.flatnonzero(mail.differs(sent.select(rows)) & finite(mail.records).all(axis=1))
            sent.put(rows[new], mail.select(new))
            reset_at[rows[new]] = self._ticks
        reset_at[self._inconsistent[owner]] = self._ticks
        age, lossy = self._ticks - reset_at, self._lossy[owner]
        due = (sent.count > 0) & (age <= trickle.QUICK_REPEATS * lossy)
        self.active[owner[due]] = True
        if lossy.any():
            due |= lossy & trickle.is_due(age, self.plan.nodes.number[owner], self._ticks)
        return Mail(sent.records, np.where(due, sent.count, 0))

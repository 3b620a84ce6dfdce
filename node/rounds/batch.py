"""Everything that a batch of nodes does in a round, as arrays. Both engines drive this class."""

from dataclasses import dataclass
from typing import NamedTuple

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
    """What a batch sends in one round."""

    stamped: Bools  # (N,) the node's frame is a beacon
    asks: Ints  # the links on which a node asks for measurements that it lacks
    echoes: Records  # keyed by link
    mail: dict[str, Mail]  # valid until the next `send`


class IncomingMail(NamedTuple):
    """Messages of one kind. Many links may bring the same broadcast."""

    links: Ints
    mail: Mail
    rows: Ints  # the row of `mail` that each link brings


@dataclass(frozen=True)
class Incoming:
    """What came of the frames that neighbours sent in round `sequence`."""

    sequence: int
    measured: Records  # keyed by link
    asked: Ints  # the links on which the neighbour asks
    echoes: Records  # keyed by link
    mail: dict[str, IncomingMail]


def wire_layouts(plan: Plan) -> dict[str, Layout]:
    """In the order of their codes. Newer parts come last, so that the others keep theirs."""
    kind = load(plan.algorithm)
    layouts = kind.layouts(plan.settings)
    return {name: layouts[name] for name in sorted(layouts, key=lambda it: it in kind.newer_parts)}


class Batch:
    """Call `send`, then `receive` for whatever arrives, then `update`."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        kind = load(plan.algorithm)
        self.layouts = wire_layouts(plan)
        self.compact = True  # every node of the run knows compact echoes
        self._withheld: tuple[str, ...] = ()
        self._needs_echo = kind.needs_echo
        self._transmits = transmitting(plan.nodes, plan.settings)
        self._lossy = np.full(len(plan.nodes), plan.schedule.expect_loss)  # repeats its messages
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
        # A run may end early only in the rounds of messages of its last step.
        must_go_on = self._estimator.round == 0 or step < schedule.steps - 1
        self.active = stamped | must_go_on
        self.active[plan.node[asks]] = True
        self.active[plan.node[echoes["link"]]] = True
        mail = {}
        if self._estimator.round:
            self._estimator.links = self.links
            offered = self._estimator.send()
            mail = {name: self._due_mail(name, offered.get(name)) for name in self.layouts}
            self._inconsistent[:] = False
        return Outgoing(stamped, asks, echoes, mail)

    def receive(self, incoming: Incoming) -> None:
        if self.plan.schedule.step_of(incoming.sequence) != self._step:
            return
        self._timing.receive(incoming.measured, incoming.asked, incoming.echoes)
        asked = self.plan.node[incoming.asked]
        # Whoever asks may have restarted, and so have missed our messages too.
        self._lossy[asked] = self._inconsistent[asked] = True
        resumed = self._note_heard(incoming)
        for name, mail in incoming.mail.items():
            if name not in self._withheld:
                self._store(name, mail, incoming.sequence, resumed)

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

    def ask_again(self, link: int, rounds: int) -> None:
        """Ask a neighbour that was out of reach for all it has, in each of the next rounds."""
        self._timing.force_asks(np.array([link]), rounds)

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
        self._timing = Timing(self.plan, step, self._needs_echo)
        self._inconsistent = np.zeros(nodes, bool)  # a neighbour may lack this node's messages
        self._heard_at = np.full(links, self._ticks)  # when each link last brought anything
        layouts = self.layouts.items()
        self._inbox = {name: NeighbourTable.silent(layout, links) for name, layout in layouts}
        self._received: set[str] = set()  # kinds, in this round
        self._inbox_sequence = {name: np.zeros(links, np.int64) for name in self.layouts}
        self._sent = {
            name: Mail.empty(layout, links if layout.per_neighbour else nodes)
            for name, layout in layouts
        }
        # When each message's Trickle timer was last reset.
        self._reset_at = {name: np.zeros_like(sent.count) for name, sent in self._sent.items()}

    def _note_heard(self, incoming: Incoming) -> Bools:
        """(E,): the links that are heard again after a long silence. Their retries start anew."""
        heard = np.zeros(len(self._heard_at), bool)
        for links in (incoming.measured["link"], incoming.asked, incoming.echoes["link"]):
            heard[links] = True
        for mail in incoming.mail.values():
            heard[mail.links] = True
        resumed: Bools = heard & (self._ticks - self._heard_at > trickle.SILENT_ROUNDS)
        self._heard_at[heard] = self._ticks
        if resumed.any():
            self.active[self.plan.node[self._timing.renew_retries(resumed)]] = True
        return resumed

    def _store(self, name: str, incoming: IncomingMail, sequence: int, resumed: Bools) -> None:
        """Keep each link's message, unless a later one has overtaken it."""
        links, mail, rows = incoming
        newer = self._inbox_sequence[name][links] < sequence
        if not newer.all():
            links, rows = links[newer], rows[newer]
        self._inbox_sequence[name][links] = sequence
        self._inbox[name] = table = self._inbox[name].receive(links, mail, rows)
        self._received.add(name)
        if self._lossy.any():
            self._note_news(links[table.fresh[links]], resumed)

    def _note_news(self, links: Ints, resumed: Bools) -> None:
        """News may come in a late repeat. If its link was cut, the other end has missed ours."""
        links = links[self._lossy[self.plan.node[links]]]
        self.active[self.plan.node[links]] = True
        self._inconsistent[self.plan.node[links[resumed[links]]]] = True

    def _due_mail(self, name: str, offered: Mail | None) -> Mail:
        """The offered messages that are new, and the old ones that are due to be repeated."""
        sent, reset_at = self._sent[name], self._reset_at[name]
        if offered is not None and not offered.count.any():
            offered = None
        if offered is None and not sent.count.any():
            return sent
        owner = self.plan.node if self.layouts[name].per_neighbour else np.arange(len(sent.count))
        if offered is not None and name not in self._withheld:
            rows = np.flatnonzero(offered.count * self._transmits[owner])
            reset_at[_replace_changed(sent, offered, rows)] = self._ticks
        reset_at[self._inconsistent[owner]] = self._ticks
        age, lossy = self._ticks - reset_at, self._lossy[owner]
        due = (sent.count > 0) & (age <= trickle.QUICK_REPEATS * lossy)
        self.active[owner[due]] = True
        # The slow repeats never end, so they do not make a node active.
        if lossy.any():
            due |= lossy & trickle.is_due(age, self.plan.nodes.number[owner], self._ticks)
        return Mail(sent.records, np.where(due, sent.count, 0))


def _replace_changed(sent: Mail, offered: Mail, rows: Ints) -> Ints:
    """Put into `sent` those of the offered `rows` that are new and finite, and return them."""
    mail = offered.select(rows)
    unused = np.arange(mail.records.shape[1]) >= mail.count[:, None]
    mail.records[unused] = 0
    new = np.flatnonzero(mail.differs(sent.select(rows)) & finite(mail.records).all(axis=1))
    sent.put(rows[new], mail.select(new))
    return rows[new]

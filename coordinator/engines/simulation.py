"""The simulation engine: all nodes in one batch, with frames passed as arrays."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from coordinator.engines.outcome import Outcome, Snapshot, Watcher, is_last
from coordinator.engines.shared_air import SharedAir
from coordinator.network import Network
from node.channel.profile import Profile, frame_limit
from node.estimates import Status, blank_estimates
from node.estimators.base import Mail
from node.plan import Plan
from node.radio.faults import Fate, Fault, down
from node.radio.medium import Medium
from node.rounds.batch import Batch, Incoming, Outgoing
from node.rounds.framing import AirCost, air_cost
from protocol.arrays import Bools, Ints, Records
from protocol.records import by_link


def simulate(network: Network, watch: Watcher) -> Outcome:
    # Once glibc has freed a large block it keeps such memory, and later arrays cost no page faults.
    np.empty(30 * 2**20, np.uint8)
    simulation = _Simulation(network)
    partial = False
    try:
        for sequence in range(1, network.plan.schedule.last_sequence + 1):
            snapshot = simulation.play(sequence)
            watch(snapshot)
            if is_last(network, snapshot):
                break
    except KeyboardInterrupt:
        partial = True
    return Outcome(simulation.measurements(), partial=partial)


@dataclass
class _Group:
    """Nodes that are up and down together. A crash loses their batch."""

    plan: Plan
    far: Ints  # each of their links as its other end sees it, among the whole network's
    landings: list[Ints]  # the same among each group's links; −1 where it is not that group's
    batch: Batch | None = None

    @cached_property
    def order(self) -> Ints:
        """Its links as their other ends list them. An inbox fills far faster in its own order."""
        return np.argsort(self.far)


_Sent = tuple[_Group, Outgoing, AirCost]


def _groups_of(plan: Plan, faults: tuple[Fault, ...]) -> list[_Group]:
    reverse = plan.find_links(plan.peer, plan.node)
    crashes = [np.isin(plan.nodes.number, it.nodes) for it in faults if it.kind == "crash"]
    if not crashes:
        return [_Group(plan, reverse, [reverse])]
    label = np.unique(np.array(crashes).T, axis=0, return_inverse=True)[1].ravel()
    members = [np.flatnonzero(label == value) for value in range(label.max() + 1)]
    links = [plan.links_of(rows) for rows in members]
    places = np.full((len(links), len(reverse)), -1)
    for place, own in zip(places, links, strict=True):
        place[own] = np.arange(len(own))
    return [
        _Group(plan.select(rows), reverse[own], list(places[:, reverse[own]]))
        for rows, own in zip(members, links, strict=True)
    ]


class _Simulation:
    def __init__(self, network: Network) -> None:
        plan = self._plan = network.plan
        self._medium = network.medium
        self._profile = network.profile
        self._faults = network.medium.faults if network.medium else ()
        self._groups = _groups_of(plan, self._faults)
        self._in_flight: dict[int, list[tuple[_Group, Incoming]]] = defaultdict(list)

    def play(self, sequence: int) -> Snapshot:
        sent = self._send(sequence)
        fate = self._medium.fate(sequence) if self._medium else Fate.clear(len(self._plan.node))
        fates, radio_use = (fate, fate), None
        if self._medium and self._profile:
            fates, radio_use = self._share_air(self._medium, self._profile, sent, sequence, fate)
        for group, outgoing, _ in sent:
            self._launch(group, outgoing, sequence, *fates)
        for group, incoming in self._in_flight.pop(sequence, []):
            if group.batch:
                group.batch.receive(incoming)
        estimates, active = blank_estimates(self._plan.nodes), False
        for group in self._groups:
            if group.batch:
                estimates[group.plan.nodes.number] = group.batch.update()
                active |= bool(group.batch.active.any())
            else:
                estimates["status"][group.plan.nodes.number] = Status.LOST
        return Snapshot(sequence, estimates, active, *self._count(sent), radio_use)

    def measurements(self) -> Records:
        taken = [group.batch.measurements() for group in self._groups if group.batch]
        return np.concatenate([self._plan.recorded[:0], *taken])

    def _send(self, sequence: int) -> list[_Sent]:
        sent = []
        for group in self._groups:
            if down(self._faults, group.plan.nodes.number[:1], sequence)[0]:
                group.batch = None
                continue
            group.batch = group.batch or Batch(group.plan)
            outgoing = group.batch.send(sequence)
            cost = air_cost(group.batch, outgoing, sequence, frame_limit(self._profile))
            sent.append((group, outgoing, cost))
        return sent

    def _count(self, sent: list[_Sent]) -> tuple[Counter[str], int, Ints]:
        """The bytes by kind, the packets, and each node's bytes."""
        by_kind: Counter[str] = Counter()
        packets, by_node = 0, np.zeros(len(self._plan.nodes), np.int64)
        for group, _, (own_kinds, to_all, to_each) in sent:
            numbers = group.plan.nodes.number
            by_kind += own_kinds
            packets += len(to_all.frame) + len(to_each.frame)
            by_node[numbers] = to_all.total(to_all.size_bytes)
            np.add.at(by_node, numbers[group.plan.node[to_each.frame]], to_each.size_bytes)
        return by_kind, packets, by_node

    def _share_air(
        self, medium: Medium, profile: Profile, sent: list[_Sent], sequence: int, fate: Fate
    ) -> tuple[tuple[Fate, Fate], Ints]:
        """The fates of broadcasts and of addressed frames, and what the radios count.

        A burst is a node's broadcast, and then its frame for each neighbour in turn.
        """
        plan, numbers = self._plan, self._plan.nodes.number
        broadcast_ns, burst_ns = np.zeros((2, len(numbers)), np.int64)
        addressed_ns, after_ns = np.zeros((2, len(plan.node)), np.int64)  # at the receiving ends
        for group, _, cost in sent:
            own, node = group.plan.nodes.number, group.plan.node
            broadcast_ns[own] = burst_ns[own] = profile.frames_ns(cost.broadcasts)
            addressed_ns[group.far] = each_ns = profile.frames_ns(cost.addressed)
            np.add.at(burst_ns, own[node], each_ns)
            before_ns = np.cumsum(each_ns) - each_ns
            before_ns -= before_ns[np.searchsorted(node, node)]
            after_ns[group.far] = broadcast_ns[own[node]] + before_ns
        reached = medium.in_range(sequence) & ~down(self._faults, numbers, sequence)[plan.node]
        emission_ps, ends = medium.emission_ps(numbers, sequence), (plan.peer, plan.node)
        air = SharedAir(profile, medium.round_ps, emission_ps, burst_ns, ends, reached)
        to_all = fate.lost | air.collide(~fate.lost, 0, broadcast_ns[plan.peer])
        to_each = fate.lost | air.collide(~fate.lost, after_ns, addressed_ns)
        return (replace(fate, lost=to_all), replace(fate, lost=to_each)), air.use

    def _launch(
        self, source: _Group, outgoing: Outgoing, sequence: int, fate: Fate, addressed: Fate
    ) -> None:
        """`fate` is that of the broadcasts."""
        far = source.far
        measured = self._measure(source, outgoing.stamped, sequence, fate)
        lost, missed, delay_rounds = fate.lost[far], fate.missed[far], fate.delay_rounds[far]
        order, addressed_lost = source.order, addressed.lost[far]
        for target, landing in zip(self._groups, source.landings, strict=True):
            for delay in range(delay_rounds.max(initial=0) + 1):
                due = (landing >= 0) & (delay_rounds == delay)
                arrives, delivered = due & ~lost, due & ~addressed_lost
                if not (arrives | delivered).any():
                    continue
                carrying = order[(arrives & ~missed).take(order)]
                to_all = source.plan.node.take(carrying), landing.take(carrying)
                mail = {}
                for name, sent in outgoing.mail.items():
                    assert source.batch
                    if sent.count.any() and source.batch.layouts[name].per_neighbour:
                        links = order[(delivered & ~missed).take(order)]
                        mail[name] = _deliver(sent, links, landing.take(links))
                    elif sent.count.any():
                        mail[name] = _deliver(sent, *to_all)
                incoming = Incoming(
                    sequence,
                    _land(measured, arrives, landing),
                    landing[outgoing.asks[arrives[outgoing.asks]]],
                    _land(outgoing.echoes, arrives, landing),
                    mail,
                )
                self._in_flight[sequence + delay].append((target, incoming))

    def _measure(self, source: _Group, stamped: Bools, sequence: int, fate: Fate) -> Records:
        """What neighbours measure of the source's beacons, keyed by the source's links."""
        if self._medium is None or not stamped.any():
            return by_link(self._plan.recorded[:0], 0)
        far = source.far
        links = np.flatnonzero(stamped[source.plan.node] & fate.on_time[far])
        senders = source.plan.nodes.number[source.plan.node[links]]
        emission_ps = self._medium.emission_ps(senders, sequence)
        tx_ps = self._medium.clocks.stamp(senders, emission_ps)
        rows = self._medium.measure(far[links], sequence, emission_ps, tx_ps)
        rows["link"] = links
        return rows


def _deliver(sent: Mail, rows: Ints, lands: Ints) -> tuple[Ints, Mail, Ints]:
    """As `Incoming.mail` has it. The link `lands[k]` brings row `rows[k]`, if that is a message."""
    place = np.where(sent.count > 0, np.cumsum(sent.count > 0) - 1, -1).take(rows)
    return lands[place >= 0], sent.select(np.flatnonzero(sent.count)), place[place >= 0]


def _land(rows: Records, arrives: Bools, landing: Ints) -> Records:
    rows = rows.compress(arrives[rows["link"]])
    rows["link"] = landing[rows["link"]]
    return rows

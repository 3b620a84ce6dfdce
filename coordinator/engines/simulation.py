"""The simulation engine of finite runs: all nodes in one batch, with frames passed as arrays."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from coordinator.engines.outcome import Outcome, Snapshot, Watcher, is_last
from coordinator.engines.shared_channel import SharedChannel
from coordinator.network import Network
from node.channel.profile import Profile, frame_limit
from node.estimates import Status, blank_estimates
from node.estimators.base import Mail
from node.plan import Plan
from node.radio.faults import Delivery, Fault, down
from node.radio.finite.medium import Medium
from node.rounds.batch import Batch, Incoming, IncomingMail, Outgoing
from node.rounds.framing import AirCost, air_cost
from protocol.arrays import Bools, Ints, Records
from protocol.errors import InputError
from protocol.records import by_link


def simulate(network: Network, watch: Watcher) -> Outcome:
    prepare_simulation(network.wall)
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


def prepare_simulation(wall: bool) -> None:
    """What both kinds of simulation do before they start."""
    if wall:
        raise InputError("timing: wall timing needs real sockets, so the processes engine")
    # Once glibc has freed a large block it keeps such memory, and later arrays cost no page faults.
    np.empty(30 * 2**20, np.uint8)


@dataclass
class _Group:
    """Nodes that are up and down together. A crash loses their batch."""

    plan: Plan
    reverse: Ints  # the reverse of each of their links, as a link of the whole network
    reverse_in: list[Ints]  # the same as a link of each group; −1 where it is not that group's
    batch: Batch | None = None

    @cached_property
    def receiving_order(self) -> Ints:
        """Its links as their other ends list them. An inbox fills far faster in its own order."""
        return np.argsort(self.reverse)


class _Sent(NamedTuple):
    """What a group sent in one round."""

    group: _Group
    batch: Batch
    outgoing: Outgoing
    cost: AirCost


def _groups_of(plan: Plan, faults: tuple[Fault, ...]) -> list[_Group]:
    reverse = plan.find_links(plan.peer, plan.node)
    crashes = [np.isin(plan.nodes.number, it.nodes) for it in faults if it.kind == "crash"]
    if not crashes:
        return [_Group(plan, reverse, [reverse])]
    label = np.unique(np.array(crashes).T, axis=0, return_inverse=True)[1].ravel()
    members = [np.flatnonzero(label == value) for value in range(label.max() + 1)]
    links = [plan.links_of(rows) for rows in members]
    index_in_group = np.full((len(links), len(reverse)), -1)
    for index, own in zip(index_in_group, links, strict=True):
        index[own] = np.arange(len(own))
    return [
        _Group(plan.select(rows), reverse[own], list(index_in_group[:, reverse[own]]))
        for rows, own in zip(members, links, strict=True)
    ]


class _Simulation:
    def __init__(self, network: Network) -> None:
        self._plan, self._medium, self._profile = network.plan, network.medium, network.profile
        self._faults = network.faults
        self._groups = _groups_of(network.plan, network.faults)
        self._in_flight: dict[int, list[tuple[_Group, Incoming]]] = defaultdict(list)  # by round

    def play(self, sequence: int) -> Snapshot:
        medium, sent = self._medium, self._send(sequence)
        delivery = medium.delivery(sequence) if medium else Delivery.perfect(len(self._plan.node))
        addressed_lost, radio_use = delivery.lost, None
        if medium and self._profile:
            delivery, addressed_lost, radio_use = self._share_channel(
                medium, self._profile, sent, sequence, delivery
            )
        for frames in sent:
            self._transmit(frames, sequence, delivery, addressed_lost)
        for group, incoming in self._in_flight.pop(sequence, []):
            if group.batch:
                group.batch.receive(incoming)
        estimates, active = self._update()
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
            batch = group.batch = group.batch or Batch(group.plan)
            outgoing = batch.send(sequence)
            cost = air_cost(batch, outgoing, sequence, frame_limit(self._profile))
            sent.append(_Sent(group, batch, outgoing, cost))
        return sent

    def _update(self) -> tuple[Records, bool]:
        """Every node's estimate, and whether any node is active."""
        estimates, active = blank_estimates(self._plan.nodes), False
        for group in self._groups:
            if group.batch:
                estimates[group.plan.nodes.number] = group.batch.update()
                active |= bool(group.batch.active.any())
            else:
                estimates["status"][group.plan.nodes.number] = Status.LOST
        return estimates, active

    def _count(self, sent: list[_Sent]) -> tuple[Counter[str], int, Ints]:
        """The bytes by kind, the packets, and each node's bytes."""
        by_kind: Counter[str] = Counter()
        packets, by_node = 0, np.zeros(len(self._plan.nodes), np.int64)
        for group, _, _, cost in sent:
            numbers, broadcasts, addressed = (
                group.plan.nodes.number,
                cost.broadcasts,
                cost.addressed,
            )
            by_kind += cost.by_kind
            packets += len(broadcasts.frame) + len(addressed.frame)
            by_node[numbers] = broadcasts.total(broadcasts.size_bytes)
            np.add.at(by_node, numbers[group.plan.node[addressed.frame]], addressed.size_bytes)
        return by_kind, packets, by_node

    def _share_channel(
        self, medium: Medium, profile: Profile, sent: list[_Sent], sequence: int, delivery: Delivery
    ) -> tuple[Delivery, Bools, Ints]:
        """After collisions: the broadcasts' delivery, the lost addressed frames, and the counters.

        A burst is a node's broadcast, and then its frame for each neighbour in turn.
        """
        plan, numbers = self._plan, self._plan.nodes.number
        broadcast_ns, burst_ns = np.zeros((2, len(numbers)), np.int64)
        addressed_ns, after_ns = np.zeros((2, len(plan.node)), np.int64)  # at the receiving ends
        for group, _, _, cost in sent:
            own, node = group.plan.nodes.number, group.plan.node
            broadcast_ns[own] = burst_ns[own] = profile.frames_ns(cost.broadcasts)
            addressed_ns[group.reverse] = each_ns = profile.frames_ns(cost.addressed)
            np.add.at(burst_ns, own[node], each_ns)
            # The airtime of the frames that the same node addresses to earlier neighbours.
            before_ns = np.cumsum(each_ns) - each_ns
            before_ns -= before_ns[np.searchsorted(node, node)]
            after_ns[group.reverse] = broadcast_ns[own[node]] + before_ns
        reached = medium.in_range(sequence) & ~down(self._faults, numbers, sequence)[plan.node]
        emission_ps, ends = medium.emission_ps(numbers, sequence), (plan.peer, plan.node)
        channel = SharedChannel(profile, medium.round_ps, emission_ps, burst_ns, ends, reached)
        lost = delivery.lost
        broadcast_lost = lost | channel.collide(~lost, 0, broadcast_ns[plan.peer])
        addressed_lost = lost | channel.collide(~lost, after_ns, addressed_ns)
        return replace(delivery, lost=broadcast_lost), addressed_lost, channel.use

    def _transmit(
        self, sent: _Sent, sequence: int, delivery: Delivery, addressed_lost: Bools
    ) -> None:
        """Put a group's frames in flight, as one `Incoming` for each receiving group and delay."""
        source, outgoing = sent.group, sent.outgoing
        measured = self._measure(source, outgoing.stamped, sequence, delivery)
        # From here on, arrays are over the source's links.
        lost, addressed_lost = delivery.lost[source.reverse], addressed_lost[source.reverse]
        missed = delivery.missed[source.reverse]
        delay_rounds = delivery.delay_rounds[source.reverse]
        for target, reverse in zip(self._groups, source.reverse_in, strict=True):
            for delay in range(delay_rounds.max(initial=0) + 1):
                due = (reverse >= 0) & (delay_rounds == delay)
                broadcast, addressed = due & ~lost, due & ~addressed_lost
                if not (broadcast | addressed).any():
                    continue
                incoming = Incoming(
                    sequence,
                    measured=_received_rows(measured, broadcast, reverse),
                    asked=reverse[outgoing.asks[broadcast[outgoing.asks]]],
                    echoes=_received_rows(outgoing.echoes, broadcast, reverse),
                    mail=_received_mail(sent, broadcast & ~missed, addressed & ~missed, reverse),
                )
                self._in_flight[sequence + delay].append((target, incoming))

    def _measure(
        self, source: _Group, stamped: Bools, sequence: int, delivery: Delivery
    ) -> Records:
        """What neighbours measure of the source's beacons, keyed by the source's links."""
        if self._medium is None or not stamped.any():
            return by_link(self._plan.recorded[:0], 0)
        links = np.flatnonzero(stamped[source.plan.node] & delivery.on_time[source.reverse])
        senders = source.plan.nodes.number[source.plan.node[links]]
        emission_ps = self._medium.emission_ps(senders, sequence)
        tx_ps = self._medium.clocks.stamp(senders, emission_ps)
        rows = self._medium.measure(source.reverse[links], sequence, emission_ps, tx_ps)
        rows["link"] = links
        return rows


def _received_rows(rows: Records, arrives: Bools, reverse: Ints) -> Records:
    """The rows of the links whose frames arrive, keyed by the receivers' links."""
    rows = rows.compress(arrives[rows["link"]])
    rows["link"] = reverse[rows["link"]]
    return rows


def _received_mail(
    sent: _Sent, broadcast: Bools, addressed: Bools, reverse: Ints
) -> dict[str, IncomingMail]:
    """`broadcast` and `addressed` tell on which links each kind of frame brings its messages."""
    order = sent.group.receiving_order
    links = order[broadcast.take(order)]
    senders, receiving = sent.group.plan.node.take(links), reverse.take(links)
    received = {}
    for name, mail in sent.outgoing.mail.items():
        if not mail.count.any():
            continue
        if sent.batch.layouts[name].per_neighbour:
            links = order[addressed.take(order)]
            received[name] = _without_empty(mail, links, reverse.take(links))
        else:
            received[name] = _without_empty(mail, senders, receiving)
    return received


def _without_empty(mail: Mail, rows: Ints, links: Ints) -> IncomingMail:
    """The link `links[k]` brings row `rows[k]`, if that holds a message."""
    index = np.where(mail.count > 0, np.cumsum(mail.count > 0) - 1, -1).take(rows)
    brings = index >= 0
    return IncomingMail(links[brings], mail.select(np.flatnonzero(mail.count)), index[brings])

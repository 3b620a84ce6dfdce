"""The simulation engine: all nodes in one batch, with frames passed as arrays."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coordinator.engines.outcome import Outcome, Snapshot, Watcher, is_last
from coordinator.network import Network
from node.estimates import Status, blank_estimates
from node.plan import Plan
from node.radio.faults import Fate, Fault, down
from node.rounds.batch import Batch, Incoming, Outgoing
from node.rounds.framing import air_cost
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
        self._faults = network.medium.faults if network.medium else ()
        self._groups = _groups_of(plan, self._faults)
        self._in_flight: dict[int, list[tuple[_Group, Incoming]]] = defaultdict(list)

    def play(self, sequence: int) -> Snapshot:
        air_bytes: Counter[str] = Counter()
        air_packets, node_air_bytes = 0, np.zeros(len(self._plan.nodes), np.int64)
        fate = self._medium.fate(sequence) if self._medium else Fate.clear(len(self._plan.node))
        for group in self._groups:
            if down(self._faults, group.plan.nodes.number[:1], sequence)[0]:
                group.batch = None
                continue
            group.batch = group.batch or Batch(group.plan)
            outgoing = group.batch.send(sequence)
            sent_bytes, sent_packets, by_node = air_cost(group.batch, outgoing, sequence)
            node_air_bytes[group.plan.nodes.number] = by_node
            air_bytes += sent_bytes
            air_packets += sent_packets
            self._launch(group, outgoing, sequence, fate)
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
        return Snapshot(sequence, estimates, active, air_bytes, air_packets, node_air_bytes)

    def measurements(self) -> Records:
        taken = [group.batch.measurements() for group in self._groups if group.batch]
        return np.concatenate([self._plan.recorded[:0], *taken])

    def _launch(self, source: _Group, outgoing: Outgoing, sequence: int, fate: Fate) -> None:
        far = source.far
        measured = self._measure(source, outgoing.stamped, sequence, fate)
        lost, missed, delay_rounds = fate.lost[far], fate.missed[far], fate.delay_rounds[far]
        order = source.order
        for target, landing in zip(self._groups, source.landings, strict=True):
            reaches = (landing >= 0) & ~lost
            for delay in range(delay_rounds.max(initial=0) + 1):
                arrives = reaches & (delay_rounds == delay)
                if not arrives.any():
                    continue
                carrying, mail = order[(arrives & ~missed).take(order)], {}
                senders, lands = source.plan.node.take(carrying), landing.take(carrying)
                for name, sent in outgoing.mail.items():
                    if sent.count.any():
                        assert source.batch
                        row = carrying if source.batch.layouts[name].per_neighbour else senders
                        place = np.where(sent.count > 0, np.cumsum(sent.count > 0) - 1, -1).take(
                            row
                        )
                        messages = sent.select(np.flatnonzero(sent.count))
                        mail[name] = lands[place >= 0], messages, place[place >= 0]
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


def _land(rows: Records, arrives: Bools, landing: Ints) -> Records:
    rows = rows.compress(arrives[rows["link"]])
    rows["link"] = landing[rows["link"]]
    return rows

"""What a user changes in a running network, as faults. Every process derives the same ones."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from node.radio.continuous import ContinuousMedium
from node.radio.faults import FOREVER, Fault
from protocol.control import Change
from protocol.errors import PeerError
from protocol.instants import to_ps


def with_changes(medium: ContinuousMedium, changes: Iterable[Change]) -> ContinuousMedium:
    """`medium` is the scenario's. A change leaves all periods before its own as they were."""
    faults = list(medium.faults)
    for change in changes:
        _check(medium, change)
        faults = _apply(faults, change)
    return replace(medium, faults=tuple(faults))


def _check(medium: ContinuousMedium, change: Change) -> None:
    dimensions = medium.routes.points_m.shape[-1]
    sizes = {"off": 0, "on": 0, "move": dimensions, "return": 0, "clock-step": 1, "loss": 1}
    named = change.node is not None and 0 <= change.node < len(medium.numbers)
    if sizes.get(change.kind) != len(change.values) or named == (change.kind == "loss"):
        raise PeerError("malformed", f"a change of the kind {change.kind!r:.40}")


def _apply(faults: list[Fault], change: Change) -> list[Fault]:
    nobody = np.zeros(0, np.int64)
    nodes = nobody if change.node is None else np.array([change.node])

    def lasting(kind: str) -> Fault:
        return Fault(kind, change.period, FOREVER, nodes, nobody, probability=1.0, rounds=1)

    match change.kind:
        case "off":
            return [*_ended(faults, "crash", change), lasting("crash")]
        case "on":
            return _ended(faults, "crash", change)
        case "move":
            return [*_ended(faults, "place", change), replace(lasting("place"), at_m=change.values)]
        case "return":
            return _ended(faults, "place", change)
        case "clock-step":
            return [*faults, replace(lasting("clock-step"), step_ps=to_ps(change.values[0]))]
    loss = replace(lasting("channel-loss"), probability=change.values[0])
    return [*_ended(faults, "channel-loss", change), loss]


def _ended(faults: list[Fault], kind: str, change: Change) -> list[Fault]:
    """End those that hold for the change's node. Each fault keeps its place, which keys draws."""
    kept, continued = [], []
    for fault in faults:
        holds = fault.kind == kind and fault.covers(change.period)
        if holds and (change.node is None or change.node in fault.nodes):
            kept.append(replace(fault, last=change.period - 1))
            if len(others := fault.nodes[fault.nodes != change.node]):
                continued.append(replace(fault, first=change.period, nodes=others))
        else:
            kept.append(fault)
    return kept + continued

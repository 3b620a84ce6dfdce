"""What a user changes in a running network, as faults. Every process derives the same ones."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from node.radio.continuous.medium import ContinuousMedium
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
    values = {"off": 0, "on": 0, "move": dimensions, "return": 0, "clock-step": 1, "loss": 1}
    has_node = change.node is not None and 0 <= change.node < len(medium.numbers)
    needs_node = change.kind != "loss"
    if values.get(change.kind) != len(change.values) or has_node != needs_node:
        raise PeerError("malformed", f"a change of the kind {change.kind!r:.40}")


def _apply(faults: list[Fault], change: Change) -> list[Fault]:
    match change.kind:
        case "off":
            return [*_ended(faults, "crash", change), _begun("crash", change)]
        case "on":
            return _ended(faults, "crash", change)
        case "move":
            return [*_ended(faults, "place", change), _begun("place", change, at_m=change.values)]
        case "return":
            return _ended(faults, "place", change)
        case "clock-step":
            return [*faults, _begun("clock-step", change, step_ps=to_ps(change.values[0]))]
        case _:
            loss = _begun("channel-loss", change, probability=change.values[0])
            return [*_ended(faults, "channel-loss", change), loss]


def _begun(
    kind: str,
    change: Change,
    probability: float = 1.0,
    step_ps: int = 0,
    at_m: tuple[float, ...] = (),
) -> Fault:
    """A fault of the change's node that begins with the change, and never ends."""
    nodes = np.array([] if change.node is None else [change.node], np.int64)
    peers = np.zeros(0, np.int64)
    return Fault(kind, change.period, FOREVER, nodes, peers, probability, 1, step_ps, at_m=at_m)


def _ended(faults: list[Fault], kind: str, change: Change) -> list[Fault]:
    """End the faults of this kind for the change's node, and continue them for their other nodes.

    Each fault keeps its index, which keys its draws.
    """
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

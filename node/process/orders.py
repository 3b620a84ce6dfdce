"""Everything that the coordinator hands to one node process."""

from dataclasses import dataclass

from node.plan import Pace, Plan
from node.radio.kinds import ModelledRadio, Radio, WallRadio
from node.radio.medium import Medium


@dataclass(frozen=True)
class Orders:
    plan: Plan  # for the state machine
    pace: Pace
    medium: Medium | None  # for the radio alone; None in a replay
    wall: bool


def radio_for(orders: Orders) -> Radio:
    if orders.medium is None:
        return Radio()
    kind = WallRadio if orders.wall else ModelledRadio
    return kind(orders.medium, int(orders.plan.nodes.number[0]))

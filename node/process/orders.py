"""Everything that the coordinator hands to one node process."""

from dataclasses import dataclass

from node.plan import Pace, Plan
from node.radio.continuous.medium import ContinuousMedium
from node.radio.finite.medium import Medium
from node.radio.finite.profiled_radio import ProfiledRadio
from node.radio.finite.radios import ModelledRadio, Radio, WallRadio
from node.settings import Nodes, Settings


@dataclass(frozen=True)
class Orders:
    plan: Plan  # for the state machine
    pace: Pace
    medium: Medium | None  # for the radio alone; None in a replay
    wall: bool


@dataclass(frozen=True)
class ContinuousOrders:
    node: Nodes
    settings: Settings
    periods: int | None  # None: until it is stopped
    medium: ContinuousMedium  # for the radio alone


def radio_for(orders: Orders) -> Radio:
    if orders.medium is None:
        return Radio()
    number = int(orders.plan.nodes.number[0])
    if orders.medium.profile:
        return ProfiledRadio(orders.medium, number, orders.medium.profile)
    return (WallRadio if orders.wall else ModelledRadio)(orders.medium, number)

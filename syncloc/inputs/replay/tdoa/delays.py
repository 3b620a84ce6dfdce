"""Antenna delays, where packets in one direction cannot tell them from the clocks' offsets."""

from dataclasses import replace

import numpy as np

from coordinator.network import both_ways
from node.plan import Plan
from protocol.arrays import Floats, Records
from protocol.instants import M_PER_PS
from syncloc.inputs.replay.tdoa.clocks import in_both_directions


def measure_delays_m(plan: Plan) -> Floats:
    """From the links with packets in both directions, by `central`. NaN for a node without any."""
    from coordinator.central.solver import solve_centrally

    rows = plan.recorded.compress(in_both_directions(plan.recorded))
    anchor = plan.nodes.anchor
    if not (anchor[rows["sender"]] & anchor[rows["receiver"]]).any():
        return np.full(len(anchor), np.nan)
    node, peer = both_ways(rows["receiver"], rows["sender"])
    settings = replace(plan.settings, one_way=False, calibrate=True)
    blocked = np.zeros((1, len(node)), bool)
    ranging = replace(plan, settings=settings, node=node, peer=peer, blocked=blocked)
    return np.asarray(solve_centrally(ranging, rows)["delay_m"])


def without_delays(packets: Records, delay_m: Floats) -> Records:
    """A node whose own delay is not known is taken to have the usual one."""
    delay_m = np.where(np.isnan(delay_m), np.nanmedian(delay_m), delay_m)
    delay_ps, packets = np.rint(delay_m / M_PER_PS).astype(np.int64), packets.copy()
    packets["tx_ps"] += delay_ps[packets["sender"]]
    packets["rx_ps"] -= delay_ps[packets["receiver"]]
    return packets

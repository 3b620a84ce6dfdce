"""Control points: nodes with a place both in a map and in the anchors' frame.

Each member of a map keeps a table of a few, which is also its "control points" message.
"""

import numpy as np

from node.estimators.base import Mail
from node.estimators.multimode.algebra import trace
from node.estimators.multimode.locator import Locator
from node.estimators.multimode.messages import entries_of, filled
from node.estimators.multimode.modes import VAGUE_M, Modes
from node.estimators.multimode.tuning import TUNING
from node.links.statistics import rank_within
from node.settings import Nodes
from protocol.arrays import Bools, Floats, Ints, Records

# An anchor's rank is its number of modes in the map. Control points of the lowest ranks are kept.
AGENT_RANK = 3


def own_entries(
    tables: Mail, rows: Ints, nodes: Nodes, anchored: Locator, in_map: Modes
) -> Records:
    """These nodes as entries for `tables`, but for their map's id."""
    axes = in_map.mean.shape[1]
    variance_m2 = anchored.belief.width_m2(axes) + in_map.width_m2(axes)
    variance_m2 += trace(anchored.inherited[:axes, :axes])
    entries = np.zeros(len(rows), tables.records.dtype)
    entries["number"] = nodes.number[rows]
    entries["position_m"] = anchored.belief.mean[0, :axes, rows]
    entries["in_map_m"] = in_map.mean[..., rows].transpose(2, 0, 1)
    entries["sigma_m"] = np.sqrt(variance_m2[rows]).clip(max=VAGUE_M)
    entries["rank"] = np.where(nodes.anchor[rows], in_map.count[rows], AGENT_RANK)
    return entries


def keep_best(tables: Mail, owner: Ints, entries: Records, own_m: Floats) -> None:
    """Merge entries into their owners' tables. `own_m` is (D, N): the owners' places in the map."""
    rows = np.unique(owner)
    known_owner, known = entries_of(tables.select(rows))
    owner, entries = np.r_[rows[known_owner], owner], np.concatenate([known, entries])

    # A table holds each node once. Only a clearly better entry replaces a known one.
    key = owner * 2**16 + entries["number"]
    _, sigma_octave = np.frexp(entries["sigma_m"])
    order = np.lexsort((sigma_octave, entries["rank"], key))
    best = order[np.diff(key[order], prepend=-1) != 0]
    owner, entries = owner[best], entries[best]

    # It keeps the lowest ranks, and then the nearest.
    distance_m = np.linalg.norm(entries["in_map_m"][:, 0] - own_m.T[owner], axis=1)
    order = np.lexsort((distance_m, entries["rank"], owner))
    # They stay in the order of their numbers, so that a change of order is no news.
    kept = np.sort(order[rank_within(owner[order]) < TUNING.control_points])
    tables.records[owner[kept], rank_within(owner[kept])] = entries[kept]
    tables.count[rows] = np.bincount(owner[kept])[rows]


def anchors_in(tables: Mail) -> Bools:
    """(n, control points): the slots that hold an anchor."""
    return np.asarray(filled(tables) & (tables.records["rank"] < AGENT_RANK))


def anchor_checksum(tables: Mail) -> Ints:
    """(n,): it changes when a table gains an anchor, or one of them loses a mode."""
    number = tables.records["number"] + np.int64(1)
    return np.asarray((number * tables.records["rank"] * anchors_in(tables)).sum(axis=1))

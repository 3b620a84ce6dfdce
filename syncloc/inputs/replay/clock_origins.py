"""An origin for each clock, so that its stamps fit int64 however far it is from the others."""

from collections import deque

import numpy as np

from coordinator.formatting import named
from node.plan import pair_key
from protocol.arrays import Bools, Floats, Ints
from protocol.frames import MAX_NODES
from syncloc.inputs.notes import Notes
from syncloc.inputs.replay.node_list import NodeList

MAX_REACH_DAYS = 26  # from a clock's origin, so that sums and differences of stamps fit int64
LATEST = 5  # stamps that tell where a clock ended up; their median ignores a corrupt one


def find_origins(
    ends: Ints, stamps_ps: Floats, node_list: NodeList, near_ps: int, notes: Notes
) -> tuple[int, ...]:
    """What each clock read in the middle of the recording, roughly, had it never stepped."""
    measured = np.bincount(ends.ravel(), minlength=len(node_list.ids)) > 0
    reference = int(np.argmax(node_list.master & measured))
    neighbours = _neighbours(ends, stamps_ps, len(node_list.ids))
    origin_ps: dict[int, float] = {}
    # Breadth first through each connected part, and from a master where it has one
    for root in [
        reference,
        *np.flatnonzero(node_list.master & measured),
        *np.flatnonzero(measured),
    ]:
        if root in origin_ps:
            continue
        if origin_ps and node_list.master[root]:
            origin_ps[root] = origin_ps[reference]
        else:
            origin_ps[root] = _middle(stamps_ps[ends == root])
        queue = deque([root])
        while queue:
            node = queue.popleft()
            for peer, offset_ps in neighbours[node]:
                if peer not in origin_ps:
                    origin_ps[peer] = origin_ps[node] + offset_ps
                    queue.append(peer)
    own_ps = np.array([origin_ps.get(k, origin_ps[reference]) for k in range(len(node_list.ids))])
    far: Bools = np.abs(own_ps - own_ps[reference]) > near_ps
    if apart := [node_list.ids[k] for k in np.flatnonzero(far & node_list.master)]:
        reference_id = node_list.ids[reference]
        notes.warn(f"marked as master, but far from the clock of {reference_id}: {named(apart)}")
    own_ps[~far | node_list.master] = own_ps[reference]
    return tuple(round(it / 1e6) * 10**6 for it in own_ps.tolist())


def _middle(stamps_ps: Floats) -> float:
    last_ps = np.sort(stamps_ps[-LATEST:])[min(len(stamps_ps), LATEST) // 2]
    return float(np.median(stamps_ps[np.abs(stamps_ps - last_ps) < MAX_REACH_DAYS * 86_400e12]))


def _neighbours(ends: Ints, stamps_ps: Floats, nodes: int) -> list[list[tuple[int, float]]]:
    """Each node's peers, and their clocks' offsets from its own. The latest links come first."""
    row_offset_ps = (stamps_ps[:, 1] - stamps_ps[:, 0]) * np.sign(ends[:, 1] - ends[:, 0])
    link = pair_key(*ends.T)
    order = np.argsort(link, kind="stable")
    links, start, count = np.unique(link[order], return_index=True, return_counts=True)
    # Each link's last rows, which repeat if it has too few
    latest = start[:, None] + (count[:, None] - 1 - np.arange(LATEST)) % count[:, None]
    offset_ps = np.median(row_offset_ps[order[latest]], axis=1)
    recent = np.argsort(-order[latest[:, 0]])
    neighbours: list[list[tuple[int, float]]] = [[] for _ in range(nodes)]
    for key, link_offset_ps in zip(links[recent].tolist(), offset_ps[recent].tolist(), strict=True):
        low, high = divmod(key, MAX_NODES)
        neighbours[low].append((high, link_offset_ps))
        neighbours[high].append((low, -link_offset_ps))
    return neighbours

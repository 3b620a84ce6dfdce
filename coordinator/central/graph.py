"""What the pattern of links alone says about which nodes are held fast."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, maximum_flow

from coordinator.central.equations import Equations
from node.settings import Nodes
from protocol.arrays import Bools, Floats, Ints

FEW_SPARE = 3  # links beyond those that a node needs
MAX_PAIRS = 30


@dataclass(frozen=True)
class Group:
    """Agents that reach the anchors only through their `hinges`."""

    members: Ints
    hinges: Ints


def adjacency(links: Equations, count: int, values: Floats | None = None) -> sparse.csr_array:
    """Symmetric. Without `values`, it is 1 for each linked pair."""
    entries = np.ones(len(links)) if values is None else values
    graph = sparse.csr_array((entries, (links.first, links.second)), (count, count))
    graph = graph + graph.T
    return sparse.csr_array(graph.sign() if values is None else graph)


def reaches(graph: sparse.csr_array, sources: Bools) -> Bools:
    island = connected_components(graph, directed=False)[1]
    return np.isin(island, island[sources])


def peel(graph: sparse.csr_array, nodes: Nodes) -> Floats:
    """The turn in which each agent falls away for lack of neighbours; infinite if it stays.

    A node that needs all its links to place itself cannot vouch for a neighbour.
    """
    turn, needed = np.full(len(nodes), np.inf), _needed(nodes)
    for now in range(len(nodes)):
        loose = np.isinf(turn) & (graph @ np.isinf(turn) < needed)
        if not loose.any():
            break
        turn[loose] = now
    return turn


def mirror_groups(graph: sparse.csr_array, nodes: Nodes) -> list[Group]:
    """The groups that may turn about their hinges, or fold over them."""
    hinged = _hinged_groups(graph, nodes, np.isinf(peel(graph, nodes)))
    return _anchored_groups(graph, nodes) + _weak_pairs(graph, nodes) + hinged


def _hinged_groups(graph: sparse.csr_array, nodes: Nodes, present: Bools) -> list[Group]:
    """The agents among `present` with too few disjoint paths to anchors to have one position."""
    held, open_, needed = nodes.anchor.copy(), present & ~nodes.anchor, _needed(nodes)
    groups = []
    while open_.any():
        support = graph @ held
        settled = open_ & (support >= needed)
        if not settled.any():
            node = int(np.argmax(np.where(open_, support, -1)))
            group = _smallest_cut(graph, held, open_, node)
            if len(group.hinges) < needed[node]:
                groups.append(group)
                open_[group.members] = False
                continue
            settled[node] = True
        held, open_ = held | settled, open_ & ~settled
    return groups


def _anchored_groups(graph: sparse.csr_array, nodes: Nodes) -> list[Group]:
    """Each connected set of several agents, hinged on the anchors that it hears."""
    agents = np.flatnonzero(~nodes.anchor)
    label = connected_components(graph[agents][:, agents], directed=False)[1]
    sets = [agents[label == value] for value in np.flatnonzero(np.bincount(label) > 1)]
    return [Group(members, np.setdiff1d(graph[members].indices, members)) for members in sets]


def _weak_pairs(graph: sparse.csr_array, nodes: Nodes) -> list[Group]:
    """Linked agents with few other neighbours: they can fold over together, where one cannot."""
    links = sparse.triu(graph, format="coo")
    spare = np.where(nodes.anchor, np.inf, graph.sum(axis=1) - _needed(nodes))
    weakness = np.maximum(spare[links.row], spare[links.col])
    weakest = np.argsort(weakness, kind="stable")[: min(np.sum(weakness <= FEW_SPARE), MAX_PAIRS)]
    pairs = np.c_[links.row, links.col][weakest].astype(np.int64)
    return [Group(pair, np.setdiff1d(graph[pair].indices, pair)) for pair in pairs]


def _needed(nodes: Nodes) -> Ints:
    needed: Ints = ((~nodes.known).sum(axis=1) + 1) * ~nodes.anchor
    return needed


def _smallest_cut(graph: sparse.csr_array, held: Bools, open_: Bools, node: int) -> Group:
    """By Menger's theorem: a maximum flow in which each node, split in two, passes one unit."""
    near = np.flatnonzero(open_ | (held & (graph @ open_ > 0)))
    count, sink = len(near), int(np.searchsorted(near, node))
    inner = graph[near][:, near]
    from_source = sparse.csr_array(held[near][None] * float(count))
    blocks = [
        [None, sparse.eye_array(count), sparse.csr_array((count, 1))],
        [inner * count, None, None],
        [from_source, None, None],
    ]
    capacity = sparse.block_array(blocks, format="csr").astype(np.int32)
    spare = capacity - maximum_flow(capacity, 2 * count, sink).flow
    reached = np.zeros(2 * count + 1, bool)
    reached[breadth_first_order(spare > 0, 2 * count, return_predecessors=False)] = True
    beyond, cut = ~reached[:count], reached[:count] & ~reached[count:-1]
    label = connected_components(inner[beyond][:, beyond], directed=False)[1]
    return Group(near[beyond][label == label[beyond[:sink].sum()]], near[cut])

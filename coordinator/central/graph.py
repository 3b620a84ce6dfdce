"""What the pattern of links alone says about which nodes have one possible place."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, maximum_flow

from coordinator.central.equations import Equations
from node.settings import Nodes
from protocol.arrays import Bools, Floats, Ints

FEW_SPARE = 3  # links beyond those that a node needs
MAX_PAIRS = 30  # of the most weakly linked, that are tried as mirror images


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


def peeling_order(graph: sparse.csr_array, nodes: Nodes) -> Floats:
    """The turn in which each agent falls away for lack of neighbours; infinite if it stays.

    A node that needs all its links to place itself cannot vouch for a neighbour.
    """
    turn, needed = np.full(len(nodes), np.inf), _links_needed(nodes)
    for now in range(len(nodes)):
        loose = np.isinf(turn) & (graph @ np.isinf(turn) < needed)
        if not loose.any():
            break
        turn[loose] = now
    return turn


def mirror_groups(graph: sparse.csr_array, nodes: Nodes) -> list[Group]:
    """The groups that may turn about their hinges, or fold over them."""
    hinged = _hinged_groups(graph, nodes, np.isinf(peeling_order(graph, nodes)))
    return _anchored_groups(graph, nodes) + _weak_pairs(graph, nodes) + hinged


def _hinged_groups(graph: sparse.csr_array, nodes: Nodes, present: Bools) -> list[Group]:
    """The agents among `present` with too few disjoint paths to anchors to have one position."""
    fixed, undecided = nodes.anchor.copy(), present & ~nodes.anchor
    needed = _links_needed(nodes)
    groups = []
    while undecided.any():
        support = graph @ fixed
        settled = undecided & (support >= needed)
        if not settled.any():
            node = int(np.argmax(np.where(undecided, support, -1)))
            group = _smallest_cut(graph, fixed, undecided, node)
            if len(group.hinges) < needed[node]:
                groups.append(group)
                undecided[group.members] = False
                continue
            settled[node] = True
        fixed, undecided = fixed | settled, undecided & ~settled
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
    spare_links = np.where(nodes.anchor, np.inf, graph.sum(axis=1) - _links_needed(nodes))
    weakness = np.maximum(spare_links[links.row], spare_links[links.col])
    weakest = np.argsort(weakness, kind="stable")[: min(np.sum(weakness <= FEW_SPARE), MAX_PAIRS)]
    pairs = np.c_[links.row, links.col][weakest].astype(np.int64)
    return [Group(pair, np.setdiff1d(graph[pair].indices, pair)) for pair in pairs]


def _links_needed(nodes: Nodes) -> Ints:
    """The links that give an agent one place: one more than its unknown coordinates."""
    needed: Ints = ((~nodes.known).sum(axis=1) + 1) * ~nodes.anchor
    return needed


def _smallest_cut(graph: sparse.csr_array, fixed: Bools, undecided: Bools, node: int) -> Group:
    """By Menger's theorem: a maximum flow in which each node, split in two, passes one unit."""
    near = np.flatnonzero(undecided | (fixed & (graph @ undecided > 0)))
    count, sink = len(near), int(np.searchsorted(near, node))
    inner = graph[near][:, near]
    from_source = sparse.csr_array(fixed[near][None] * float(count))
    # The vertices are each node's inlet, then each node's outlet, then the source.
    blocks = [
        [None, sparse.eye_array(count), sparse.csr_array((count, 1))],
        [inner * count, None, None],
        [from_source, None, None],
    ]
    capacity = sparse.block_array(blocks, format="csr").astype(np.int32)
    residual = capacity - maximum_flow(capacity, 2 * count, sink).flow
    reached = np.zeros(2 * count + 1, bool)
    reached[breadth_first_order(residual > 0, 2 * count, return_predecessors=False)] = True
    sink_side, cut = ~reached[:count], reached[:count] & ~reached[count:-1]
    label = connected_components(inner[sink_side][:, sink_side], directed=False)[1]
    return Group(near[sink_side][label == label[sink_side[:sink].sum()]], near[cut])

"""Where a scenario's nodes are, how they move, and which of them are in range of each other."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from coordinator.network import MAX_LINKS, both_ways
from coordinator.scenarios.keys import Scenario
from protocol.arrays import Bools, Floats, Ints
from protocol.errors import InputError
from protocol.frames import MAX_NODES

MAX_DRAWS = 1000  # of a layout that must be connected
MAX_LINK_STEPS = 20_000_000
MAX_NODE_STEPS = 2_000_000


@dataclass(frozen=True)
class Geometry:
    ids: tuple[str, ...]
    anchor: Bools  # (N,)
    master: Bools  # (N,)
    position_m: Floats  # (S, N, D)
    node: Ints  # (E,) with `peer`, each pair that is in range in some step, both ways
    peer: Ints
    distance_m: Floats  # (S, E); infinite while out of range


def lay_out(scenario: Scenario, random: np.random.Generator) -> Geometry:
    """Nodes are numbered: the listed ones, then anchors A1…, then agents a1…."""
    network, listed = scenario.network, scenario.nodes
    listed_m = _points([node.position_m for node in listed], scenario, "nodes")
    anchors_m = _fixed_anchors(scenario)
    fixed_m = np.concatenate([listed_m, anchors_m])
    ids, anchor = _ids_and_anchors(scenario, len(anchors_m) + network.random_anchors)
    master = _masters(scenario, ids, anchor)
    for _ in range(MAX_DRAWS):
        drawn_m = random.uniform(0, network.size_m, (len(ids) - len(fixed_m), scenario.dimensions))
        position_m = _walk(scenario, np.concatenate([fixed_m, drawn_m]), anchor, random)
        node, peer = _neighbours(scenario, position_m, anchor, master)
        if network.connected and components(len(ids), node, peer).any():
            continue
        distance_m = np.linalg.norm(position_m[:, node] - position_m[:, peer], axis=-1)
        too_far = distance_m > network.range_m
        if scenario.mobility.surveyed_start:
            too_far[0] &= anchor[node] == anchor[peer]
        distance_m[too_far] = np.inf
        return Geometry(ids, anchor, master, position_m, node, peer, distance_m)
    raise InputError(f"network.connected: no connected network in {MAX_DRAWS} draws; raise range_m")


def components(nodes: int, node: Ints, peer: Ints) -> Ints:
    """(N,): the connected component of each node, numbered from 0."""
    graph = coo_array((np.ones(len(node)), (node, peer)), (nodes, nodes))
    labels: Ints = connected_components(graph)[1]
    return labels


def numbers_of(geometry: Geometry, ids: list[str], key: str) -> Ints:
    for id_ in ids:
        if id_ not in geometry.ids:
            raise InputError(f"{key}: there is no node {id_!r}")
    return np.array([geometry.ids.index(id_) for id_ in ids], np.int64)


def pairs_within(position_m: Floats, hub: Bools, range_m: float) -> Ints:
    """(L, 2): the pairs of rows in range of each other, of which at least one is a `hub`."""
    hubs, others = np.flatnonzero(hub), np.flatnonzero(~hub)
    tree = KDTree(position_m[hubs])
    among: Ints = hubs[tree.query_pairs(range_m, output_type="ndarray")]
    if not len(others):
        return among
    across = tree.sparse_distance_matrix(KDTree(position_m[others]), range_m, output_type="ndarray")
    return np.concatenate([among, np.c_[hubs[across["i"]], others[across["j"]]]])


def count_pairs(position_m: Floats, hub: Bools, range_m: float) -> int:
    """How many `pairs_within` would give, without their memory."""
    hubs, others = KDTree(position_m[hub]), KDTree(position_m[~hub])
    among = (hubs.count_neighbors(hubs, range_m) - hubs.n) // 2
    return int(among + hubs.count_neighbors(others, range_m))


def _points(points: list[list[float]], scenario: Scenario, key: str) -> Floats:
    dimensions = scenario.dimensions
    for place, point in enumerate(points, 1):
        if len(point) != dimensions:
            raise InputError(
                f"{key}[{place}]: has {len(point)} coordinates, but network.size_m has {dimensions}"
            )
    return np.array(points, float).reshape(-1, dimensions)


def _fixed_anchors(scenario: Scenario) -> Floats:
    """The places in `anchors_m`, and then the grid, along x first."""
    network = scenario.network
    listed_m = _points(network.anchors_m, scenario, "network.anchors_m")
    if network.anchor_spacing_m is None:
        return listed_m
    counts = [int(side / network.anchor_spacing_m + 1e-9) + 1 for side in network.size_m]
    if np.prod(counts, dtype=float) > MAX_NODES:
        raise InputError(f"network.anchor_spacing_m: gives more than {MAX_NODES:,} anchors")
    grid = np.indices(counts[::-1]).reshape(len(counts), -1).T[:, ::-1]
    return np.concatenate([listed_m, grid * network.anchor_spacing_m])


def _ids_and_anchors(scenario: Scenario, anchors: int) -> tuple[tuple[str, ...], Bools]:
    """Every node's id, and whether it is an anchor. `anchors` counts those that are not listed."""
    agents, steps = scenario.network.agents, scenario.mobility.steps
    ids = [node.id for node in scenario.nodes]
    ids += [f"A{k + 1}" for k in range(anchors)]
    ids += [f"a{k + 1}" for k in range(agents)]
    if not 2 <= len(ids) <= MAX_NODES:
        raise InputError(f"network: has {len(ids):,} nodes, but needs 2 to {MAX_NODES:,}")
    seen: set[str] = set()
    for id_ in ids:
        if id_ in seen:
            raise InputError(f"nodes: the id {id_!r} is used twice")
        seen.add(id_)
    if len(ids) * steps > MAX_NODE_STEPS:
        raise InputError(
            f"mobility.steps: {len(ids):,} nodes in {steps:,} steps are over "
            f"the limit of {MAX_NODE_STEPS:,} in all"
        )
    anchor = [node.anchor for node in scenario.nodes] + [True] * anchors + [False] * agents
    return tuple(ids), np.array(anchor)


def _masters(scenario: Scenario, ids: tuple[str, ...], anchor: Bools) -> Bools:
    """Where the scenario makes none, it is the first anchor, or else the first node."""
    master = anchor & (scenario.clocks.masters == "anchors")
    for number, node in enumerate(scenario.nodes):
        if node.master is not None:
            master[number] = node.master
    if not master.any():
        master[np.argmax(anchor)] = True
    if scenario.passive and not anchor[master].all():
        raise InputError(
            'exchange.kind: "passive" agents send nothing, so every master must be an anchor, '
            f"and {ids[np.argmax(master & ~anchor)]!r} is none"
        )
    return master


def _walk(
    scenario: Scenario, start_m: Floats, anchor: Bools, random: np.random.Generator
) -> Floats:
    """Each step has a Gaussian length and a uniform heading, and is mirrored at the area's edge."""
    mobility, size_m = scenario.mobility, np.array(scenario.network.size_m[:2])
    position_m = np.repeat(start_m[None], mobility.steps, axis=0)
    if not mobility.step_sigma_m:
        return position_m
    for step in range(1, mobility.steps):
        length_m = random.normal(0, mobility.step_sigma_m, (len(start_m), 1))
        heading = random.uniform(0, 2 * np.pi, len(start_m))
        moved_m = position_m[step - 1, :, :2] + length_m * np.c_[np.cos(heading), np.sin(heading)]
        position_m[step, ~anchor, :2] = mirrored(moved_m, size_m)[~anchor]
    return position_m


def mirrored(position_m: Floats, size_m: Floats) -> Floats:
    """Reflected into the area at its edges."""
    return size_m - np.abs(position_m % (2 * size_m) - size_m)


def _neighbours(
    scenario: Scenario, position_m: Floats, anchor: Bools, master: Bools
) -> tuple[Ints, Ints]:
    """The sorted (node, peer) of the pairs that are in range in some step."""
    range_m, steps = scenario.network.range_m, len(position_m)
    hub = anchor | scenario.agents_meet
    pairs = []
    for at_m in position_m:
        _check_links("network.range_m", count_pairs(at_m, hub, range_m), steps)
        pairs.append(pairs_within(at_m, hub, range_m))
    if scenario.mobility.surveyed_start:
        anchors, agents = np.flatnonzero(anchor), np.flatnonzero(~anchor)
        _check_links("mobility.surveyed_start", len(anchors) * len(agents), steps)
        pairs.append(np.stack(np.meshgrid(anchors, agents), axis=-1).reshape(-1, 2))
    first, second = np.concatenate(pairs).T
    # Two anchors have nothing to learn from each other, unless one needs the time.
    idle = anchor & (master | scenario.ranging)
    wanted = ~(idle[first] & idle[second]) | scenario.prior.calibrate | scenario.continuous
    return both_ways(first[wanted], second[wanted])


def _check_links(key: str, links: int, steps: int) -> None:
    if links > MAX_LINKS or links * steps > MAX_LINK_STEPS:
        raise InputError(
            f"{key}: gives {links:,} links; the limit is {MAX_LINKS:,}, "
            f"and {MAX_LINK_STEPS:,} over all steps"
        )

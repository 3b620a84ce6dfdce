"""`--relative`: choose the nodes that fix a map's frame, and give them provisional positions.

Ranges leave a map free to move, turn and flip. The estimators are handed these few nodes as if they
had been surveyed: exactly on the axes that only fix that freedom, and roughly on the others.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components, dijkstra

from coordinator.formatting import named
from coordinator.network import Gauge
from node.links.fit import fit_links
from node.plan import pair_key
from node.settings import Settings
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.errors import InputError
from protocol.records import by_link
from syncloc.inputs.notes import Notes
from syncloc.inputs.replay.node_list import NodeList
from syncloc.inputs.replay.simplices import (
    MAX_DELAY_CLIQUES,
    RangeGraph,
    Simplices,
    altitudes_m,
    evenly_spaced,
    find_simplices,
    square_altitude_bound_m2,
    stress_m,
    triangulate,
)

RANGED_SIGMA, PATH_SIGMA = 0.1, 0.2  # of a provisional position, over the longest side
FLAT = 0.01  # anchors lie on a line if their width is less than this share of their length
ENOUGH_WITNESSES = 4
GOOD_ALTITUDE = 0.6  # of the best. Among such simplices, the order of the nodes decides


@dataclass(frozen=True)
class Relative:
    node_list: NodeList  # with the gauge's provisional positions
    gauge: Gauge
    reach_m: float  # the longest path from the origin


def fix_gauge(
    node_list: NodeList, rows: Records, settings: Settings, notes: Notes
) -> Relative | None:
    """None if the anchors fix the frame by themselves."""
    graph = _range_graph(rows, settings, len(node_list.ids))
    component = connected_components(graph.matrix_m, directed=False)[1]
    known = ~np.isnan(node_list.position_m)
    size, anchors = np.bincount(component), np.bincount(component, known[:, 0])
    # The map is the component with the most anchors, up to three, and then with the most nodes.
    useful_anchors = anchors.clip(max=3) * (size > 2)
    members = component == np.lexsort((-size, -useful_anchors))[0]
    # Three known heights fix the vertical, and leave only the plan to be turned.
    axes = 3 if known.shape[1] == 3 and known[members, 2].sum() < 3 else 2
    fixed = _spanning(node_list.position_m[:, :axes], np.flatnonzero(known[:, 0] & members))
    if len(fixed) > 2:
        notes.warn("--relative is not needed: the anchors fix the frame, and the result is in it")
        return None
    if not len(find_simplices(graph, [], members, axes)):
        raise InputError(
            f"--relative needs {axes + 1} nodes that all have ranges to each other, "
            "and found none; survey some anchors instead"
        )
    if axes == 3:
        candidates = members
        fixed += np.flatnonzero(members & known[:, 2] & ~known[:, 0]).tolist()
    else:
        candidates = members & ~known[:, 0] & known[:, 2:].all(axis=1)
        if known.shape[1] == 3:
            graph = replace(graph, height_m=node_list.position_m[:, 2])
    if settings.calibrate:
        cliques = find_simplices(graph, [], candidates | known[:, 0], axes).cliques()
        graph = replace(graph, delay_m=_common_delay_m(graph, cliques, notes))
    nodes, sides_m, sigma_share = _choose(graph, node_list, fixed, candidates, axes, notes)
    sigma_m = max(sigma_share * float(sides_m.max()), 2 * graph.noise_m)
    apart = ~members & (size[component] > 1) & (anchors[component] == 0)
    reasons = {
        node: f"it is on an island of {size[component[node]]:,} nodes, with no range to the frame"
        for node in np.flatnonzero(apart).tolist()
    }
    return Relative(
        _with_provisional_positions(node_list, nodes, sides_m, sigma_m),
        Gauge(nodes, ~known[nodes, 0], reasons),
        float(dijkstra(graph.matrix_m, indices=nodes[0])[members].max()),
    )


def _range_graph(rows: Records, settings: Settings, nodes: int) -> RangeGraph:
    pairs, link = np.unique(pair_key(rows["sender"], rows["receiver"]), return_inverse=True)
    keyed, heard = by_link(rows, link), rows["receiver"] < rows["sender"]
    fit = fit_links(len(pairs), keyed.compress(heard), keyed.compress(~heard), settings)
    if not (ranged := np.isfinite(fit.range_variance_m2)).any():
        raise InputError("--relative needs ranges, exchanges, or packets in both directions")
    ones, heights_m = np.ones(ranged.sum()), np.full(nodes, np.nan)
    noise_m = float(np.sqrt(np.median(fit.range_variance_m2[ranged])))
    return RangeGraph(pairs[ranged], fit.range_m[ranged], ones, heights_m, noise_m)


def _spanning(position_m: Floats, anchors: Ints) -> list[int]:
    """As few anchors as fix what all do: one for a point, two for a line, and else all."""
    if len(anchors) < 2 or not np.ptp(position_m[anchors], axis=0).any():
        return list(anchors[:1].tolist())
    centred_m = position_m[anchors] - position_m[anchors].mean(axis=0)
    _, spread_m, directions = np.linalg.svd(centred_m, full_matrices=False)
    if spread_m[1] > FLAT * spread_m[0]:
        return list(anchors.tolist())
    along_m = centred_m @ directions[0]
    return sorted(anchors[[along_m.argmin(), along_m.argmax()]].tolist())


def _common_delay_m(graph: RangeGraph, cliques: Ints, notes: Notes) -> float:
    """The length to take off every range, so that cliques with a spare range close best."""
    if not len(cliques):
        notes.warn("--relative: too few nodes all range to each other to tell a common delay")
        return 0.0
    cliques = evenly_spaced(cliques, MAX_DELAY_CLIQUES)
    shortest_m, longest_m = np.quantile(graph.range_m, [0.05, 0.95])
    low_m, high_m = shortest_m - 3 * (longest_m - shortest_m) - 1, shortest_m
    for _ in range(2):  # a coarse grid, then a fine one
        tried_m, step_m = np.linspace(low_m, high_m, 41, retstep=True)
        sides_m = [replace(graph, delay_m=it).sides_m(cliques) for it in tried_m]
        # As a share of their size, or cliques that have shrunk to nothing would fit best.
        misfit = [np.median(stress_m(it) / it.mean(axis=(1, 2))) for it in sides_m]
        best_m = float(tried_m[np.argmin(misfit)])
        low_m, high_m = best_m - step_m, best_m + step_m
    return best_m


def _choose(
    graph: RangeGraph,
    node_list: NodeList,
    fixed: list[int],
    candidates: Bools,
    axes: int,
    notes: Notes,
) -> tuple[Ints, Floats, float]:
    """The gauge's nodes, the lengths between them, and their sigma over the longest."""
    baseline_m = np.nan
    with_baseline = graph
    if len(fixed) == 2 and np.isfinite(apart_m := np.subtract(*node_list.position_m[fixed])).all():
        baseline_m = float(np.linalg.norm(apart_m[:axes]))
        with_baseline = graph.with_surveyed(fixed, float(np.linalg.norm(apart_m)))
    if len(simplices := find_simplices(with_baseline, fixed, candidates, axes)):
        nodes = _best(with_baseline, simplices, notes)
        if axes == 3:  # the widest face is the best base, and in a building it is nearly level
            altitude_m = altitudes_m(with_baseline.sides_m(nodes[None]))[0]
            top = len(fixed) + np.argmin(altitude_m[len(fixed) :])
            nodes = np.append(np.delete(nodes, top), nodes[top])
        return nodes, with_baseline.sides_m(nodes), RANGED_SIGMA
    nodes, sides_m = _by_paths(graph, fixed, candidates, axes)
    if baseline_m > 0:
        sides_m *= baseline_m / sides_m[0, 1]  # all paths bend about as much as this one
    notes.warn(
        f"--relative: {named(node_list.ids[node] for node in nodes)} fix the frame but do not all "
        "range to each other, so their places start from path lengths; only multimode and central "
        "refine them"
    )
    return nodes, sides_m, PATH_SIGMA


def _best(graph: RangeGraph, simplices: Simplices, notes: Notes) -> Ints:
    """The first that is well connected, agrees with its witnesses, and is large and not flat."""
    count = np.sum(simplices.witnesses >= 0, axis=1)
    simplices = simplices.select(count >= min(count.max(), ENOUGH_WITNESSES))
    if count.max():
        # A blocked side strains every clique of its simplex; a witness's blocked link, only one.
        misfit_m = np.full(simplices.witnesses.shape, np.nan)
        misfit_m[simplices.witnesses >= 0] = stress_m(graph.sides_m(simplices.cliques()))
        usual_m = np.nanmedian(misfit_m, axis=1)
        size_m = np.median(graph.sides_m(simplices.corners).max(axis=(1, 2)))
        simplices = simplices.select(usual_m <= 3 * np.quantile(usual_m, 0.25) + size_m / 200)
    square_m2 = square_altitude_bound_m2(graph.sides_m(simplices.corners), graph.noise_m)
    best_m2 = square_m2.max()
    if best_m2 <= 0:
        flat = "in one plane" if simplices.corners.shape[1] > 3 else "on one line"
        notes.warn(f"--relative: the nodes lie {flat}, within their noise, so the map may fold")
    good = square_m2 >= min(GOOD_ALTITUDE**2 * best_m2, best_m2)
    return np.asarray(simplices.corners[np.argmax(good)])


def _by_paths(
    graph: RangeGraph, fixed: list[int], candidates: Bools, axes: int
) -> tuple[Ints, Floats]:
    """Add, one by one, the node that stands furthest off those before it."""
    nodes, degree = list(fixed), np.diff(graph.matrix_m.indptr)
    nodes = nodes or [int(np.argmax(degree * candidates))]
    while len(nodes) <= axes:
        others = np.setdiff1d(np.flatnonzero(candidates), nodes)
        if not len(others):
            raise InputError("--relative: too few nodes of known height are left to fix the frame")
        others = others[degree[others] >= min(degree[others].max(), 2 * axes)]
        paths_m = dijkstra(graph.matrix_m, indices=nodes)
        sides_m = np.zeros((len(others), len(nodes) + 1, len(nodes) + 1))
        sides_m[:, :-1, :-1] = paths_m[:, nodes]
        sides_m[:, -1, :-1] = sides_m[:, :-1, -1] = paths_m[:, others].T
        best = np.argmax(altitudes_m(sides_m).min(axis=1))
        nodes.append(int(others[best]))
    return np.array(nodes), sides_m[best]


def _with_provisional_positions(
    node_list: NodeList, nodes: Ints, sides_m: Floats, provisional_sigma_m: float
) -> NodeList:
    """What the survey gives stays as it is."""
    axes = len(nodes) - 1
    given_m = node_list.position_m[nodes, :axes]
    origin_m = np.nan_to_num(given_m[0])
    basis = _basis(given_m[1] - origin_m, float(sides_m[0, 1]))
    corners_m = triangulate(sides_m)
    provisional_m = origin_m + corners_m @ basis
    sigma_m = np.tril(np.full(provisional_m.shape, provisional_sigma_m), -1)
    if axes == 3:  # the turn about the first two nodes is held on the axis that it moves most
        sigma_m[2] = provisional_sigma_m * (np.arange(3) != np.abs(basis[2]).argmax())
        # The top node must rule out the mirror image, so in a low room it is held tighter.
        sigma_m[3, 2] = np.clip(corners_m[3, 2] / 4, provisional_sigma_m / 4, provisional_sigma_m)
    position_m, survey_sigma_m = node_list.position_m.copy(), node_list.sigma_m.copy()
    free = np.isnan(given_m)
    position_m[nodes, :axes] = np.where(free, provisional_m, given_m)
    survey_sigma_m[nodes, :axes] = np.where(free, sigma_m, node_list.sigma_m[nodes, :axes])
    return replace(node_list, position_m=position_m, sigma_m=survey_sigma_m)


def _basis(toward_m: Floats, length_m: float) -> Floats:
    """Rows: toward the second node, level to its left, and up. What is NaN is ours to choose."""
    first = np.zeros(3)
    first[: len(toward_m)] = np.nan_to_num(toward_m)
    if np.isnan(toward_m[0]):
        first[0] = np.sqrt(max(length_m**2 - first[2] ** 2, 0))
    first /= np.linalg.norm(first)
    left = np.cross([0, 0, 1], first) if first[:2].any() else np.array([0.0, 1.0, 0.0])
    left /= np.linalg.norm(left)
    return np.array([first, left, np.cross(first, left)])[: len(toward_m), : len(toward_m)]

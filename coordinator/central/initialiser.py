"""Rough maps from nothing but the links and the anchors."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from coordinator.central.equations import DELAY, LEAD, POSITION, Equations, Model
from coordinator.central.graph import adjacency
from coordinator.central.inverse import factorise
from node.settings import prior_positions_m
from protocol.arrays import Floats, Ints

LANDMARKS = 40  # nodes from which path lengths are measured
MAX_RELAXATIONS = 100
TOLERANCE = 3e-4  # of a link: the mean move at which the springs are at rest


def initial_states(model: Model, paths: Equations, clocks: Floats) -> list[Floats]:
    """Two states: by multidimensional scaling, and with each agent amid its neighbours.

    `clocks` holds what the clocks' own equations gave.
    """
    count, random = len(model.nodes), np.random.default_rng(0)
    state = clocks.copy()
    # One-way packets between free clocks have no length yet.
    ranged = abs(paths.linear) @ (model.free & model.mask(LEAD)).ravel() == 0
    length_m = paths.range_m(state)
    if model.free[-1, DELAY] and ranged.any():
        state[-1, DELAY] = _common_delay_m(model, paths.select(ranged), length_m[ranged], state)
        length_m -= 2 * state[-1, DELAY]
    ranged &= length_m > 0
    usual_m = float(np.median(length_m[ranged])) if ranged.any() else 1.0
    ranged &= length_m < 100 * usual_m
    graph = adjacency(paths, count, np.where(ranged, length_m, usual_m))
    mds_m = _mds_map_m(model, graph)
    if not ranged.any() and len(paths):
        usual_m = float(np.median(paths.distance_m(model.state_at(mds_m)))) or 1.0
        graph = graph * usual_m
    relax = _Smacof(model, graph)
    states = [state, state.copy()]
    for each, guess_m in zip(states, (mds_m, relax.centroids_m), strict=True):
        # The jitter lifts nodes off the line or plane of their neighbours, which is a saddle.
        each[:-1, POSITION] = relax(guess_m + random.normal(0, usual_m / 100, guess_m.shape))
    return states


def _common_delay_m(model: Model, paths: Equations, length_m: Floats, state: Floats) -> float:
    surveyed = model.nodes.anchor[paths.first] & model.nodes.anchor[paths.second]
    if surveyed.any():
        return float(np.median((length_m - paths.distance_m(state))[surveyed])) / 2
    # Otherwise suppose that the short links are about as long as the links differ.
    short_m, middle_m = np.quantile(length_m, [0.1, 0.5])
    return float(2 * short_m - middle_m) / 2


def _mds_map_m(model: Model, graph: sparse.csr_array) -> Floats:
    """Each island by multidimensional scaling, turned and stretched to fit its anchors."""
    nodes = model.nodes
    axes = int(model.unsurveyed[:, POSITION].any(axis=0).sum())
    position_m = prior_positions_m(nodes, model.settings)
    island = connected_components(graph, directed=False)[1]
    for label in np.intersect1d(island[nodes.anchor], island[~nodes.anchor]):
        members = np.flatnonzero(island == label)
        shape_m, anchor = _landmark_mds(graph[members][:, members], axes), nodes.anchor[members]
        shape_m -= shape_m[anchor].mean(axis=0)
        surveyed_m = position_m[members[anchor], :axes]
        middle_m = surveyed_m.mean(axis=0)
        # Orthogonal Procrustes, with a scale.
        left, singular, right = np.linalg.svd(shape_m[anchor].T @ (surveyed_m - middle_m))
        scale = singular.sum() / np.sum(shape_m[anchor] ** 2) if singular.any() else 1.0
        position_m[members, :axes] = middle_m + scale * shape_m @ left @ right
    return np.where(nodes.known, nodes.position_m, position_m)


def _landmark_mds(graph: sparse.csr_array, axes: int) -> Floats:
    """Landmark MDS (de Silva and Tenenbaum, 2004) on path lengths from far-apart nodes."""
    landmarks, lengths_m = [0], [dijkstra(graph, indices=0)]
    while len(landmarks) < min(LANDMARKS, graph.shape[0]):
        landmarks.append(int(np.min(lengths_m, axis=0).argmax()))
        lengths_m.append(dijkstra(graph, indices=landmarks[-1]))
    square_m2 = np.array(lengths_m).T ** 2
    # Double centring turns squared distances into −2 × the Gram matrix.
    square_m2 -= square_m2[landmarks].mean(axis=0)
    square_m2 -= square_m2.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(-square_m2[landmarks] / 2)
    shape_m = np.zeros((graph.shape[0], axes))
    top: Ints = np.flatnonzero(values > 1e-9 * values[-1])[::-1][:axes]
    shape_m[:, : len(top)] = -square_m2 @ vectors[:, top] / (2 * np.sqrt(values[top]))
    return shape_m


class _Smacof:
    """Stress majorisation (SMACOF): links are springs, and one factorisation serves all steps."""

    def __init__(self, model: Model, graph: sparse.csr_array) -> None:
        nodes, links = model.nodes, sparse.triu(graph, format="coo")
        self._nodes, self._length_m = nodes, links.data[:, None]
        eye = sparse.eye_array(len(nodes), format="csr")
        self._incidence = eye[links.row] - eye[links.col]
        laplacian = self._incidence.T @ self._incidence
        # Anchors are held by stiff springs, and islands by slack ones.
        stiffness = np.where(nodes.anchor, 1e9, 1e-9)
        self._factor = factorise(laplacian + sparse.diags_array(stiffness))
        rest_m = prior_positions_m(nodes, model.settings)
        self._force = stiffness[:, None] * rest_m
        self.centroids_m: Floats = self._factor.solve(self._force)  # each amid its neighbours

    def __call__(self, position_m: Floats) -> Floats:
        known, known_m = self._nodes.known, self._nodes.position_m
        for _ in range(MAX_RELAXATIONS):
            apart_m = self._incidence @ np.where(known, known_m, position_m)
            distance_m = np.sqrt(np.einsum("ld,ld->l", apart_m, apart_m))[:, None]
            wanted_m = apart_m * (self._length_m / np.maximum(distance_m, 1e-9))
            before_m = position_m
            position_m = self._factor.solve(self._force + self._incidence.T @ wanted_m)
            moves_m = np.abs(position_m - before_m)[~known]
            if moves_m.sum() <= TOLERANCE * self._length_m.mean() * len(moves_m):
                break
        return np.where(known, known_m, position_m)

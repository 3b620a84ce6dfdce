"""From a local map to the anchors' frame, through control points: nodes with a place in both."""

import numpy as np

from node.estimators.base import Mail
from node.estimators.multimode.algebra import identity
from node.estimators.multimode.messages import entries_of, places_in
from node.estimators.multimode.modes import Modes
from node.estimators.multimode.search import outside_m2
from node.estimators.multimode.tuning import TUNING
from node.settings import Settings
from protocol.arrays import Bools, Floats, Ints, Records

AGENT_RANK = 2  # added to a control point's number of modes; the lowest ranks are kept
MAX_AMBIGUOUS = 3  # control points with two places in the map; each doubles the hypotheses


def keep_best(tables: Mail, owner: Ints, entries: Records, own_m: Floats) -> None:
    """Merge entries into their owners' tables: each node once, by rank and then the nearest."""
    known_owner, known = entries_of(tables.select(rows := np.unique(owner)))
    owner, entries = np.r_[rows[known_owner], owner], np.concatenate([known, entries])
    key = owner * 2**16 + entries["number"]
    octave = np.frexp(entries["sigma_m"])[1]  # only a clearly better entry replaces a known one
    order = np.lexsort((octave, entries["rank"], key))
    order = order[np.diff(key[order], prepend=-1) != 0]
    owner, entries = owner[order], entries[order]
    distance_m = np.linalg.norm(entries["in_map_m"][:, 0] - own_m.T[owner], axis=1)
    order = np.lexsort((distance_m, entries["rank"], owner))
    # In the order of their numbers, so that a change of order is no news.
    kept = np.sort(order[places_in(owner[order]) < TUNING.control_points])
    tables.records[owner[kept], places_in(owner[kept])] = entries[kept]
    tables.count[rows] = np.bincount(owner[kept])[rows]


def align(
    tables: Mail, own: Modes, link_m: Floats, sigma_m: Floats, axes: int, settings: Settings
) -> tuple[Modes, Floats, Bools]:
    """Where n nodes of a map are in the anchors' frame, how far off, and for which it is sound.

    Each node fits its own rigid transform, in which near control points count most. So the map
    bends smoothly to all of them. Only the first `axes` coordinates turn.
    """
    valid = np.arange(TUNING.control_points) < tables.count[:, None]  # (n, C)
    # Enough anchors overrule the agents, whose places may be what is wrong.
    anchors = valid & (tables["rank"] <= AGENT_RANK)
    valid = np.where(anchors.sum(axis=1, keepdims=True) > axes, anchors, valid)
    places_m = tables["in_map_m"][..., :axes] - own.mean[0, :axes].T[:, None, None]
    ambiguous = (places_m[:, :, 0] != places_m[:, :, 1]).any(axis=-1) & valid
    bit = np.cumsum(ambiguous, axis=1) - 1
    valid &= ~ambiguous | (bit < MAX_AMBIGUOUS)
    second = (np.arange(2**MAX_AMBIGUOUS)[:, None, None] >> bit.clip(0)) & 1  # (H, n, C)
    source_m = np.where(second[..., None], places_m[:, :, 1], places_m[:, :, 0])
    target_m, stated_m2 = tables["position_m"][..., :axes], tables["sigma_m"] ** 2 + 1e-12
    drift2 = (TUNING.drift * sigma_m / link_m)[:, None] ** 2
    weight = valid / (stated_m2 + drift2 * (places_m[:, :, 0] ** 2).sum(axis=-1))
    total = weight.sum(axis=1, keepdims=True)
    source_middle_m = np.einsum("nc,hncd->hnd", weight / total, source_m)
    target_middle_m = np.einsum("nc,ncd->nd", weight / total, target_m)
    source_m, target_m = source_m - source_middle_m[:, :, None], target_m - target_middle_m[:, None]

    # Orthogonal Procrustes, with either handedness
    left, _, right = np.linalg.svd(np.einsum("nc,hnci,ncj->hnij", weight, source_m, target_m))
    flip = np.ones((2, *left.shape[:2], 1, axes))
    flip[..., 0, -1] = np.multiply.outer([1, -1], np.sign(np.linalg.det(left @ right)))
    rotation = (left * flip) @ right  # (2, H, n, axes, axes)
    cost = np.einsum("nc,fhncd->fhn", weight, (source_m @ rotation - target_m) ** 2) / 2
    fits = cost.min(axis=(0, 1)) < TUNING.plausible_cost + axes * valid.sum(axis=1)
    state = own.mean[0][:, None, None] + np.zeros(cost.shape)
    moved_m = target_middle_m - np.einsum("hni,fhnij->fhnj", source_middle_m, rotation)
    state[:axes] = np.moveaxis(moved_m, -1, 0)

    # The least moment of inertia of the control points tells how well they fix the rotation.
    # Drift on the way to them is common to all, so it does not enter there.
    weight = valid / (stated_m2 + drift2 * (target_m**2).sum(axis=-1))
    scatter = np.einsum("nc,nci,ncj->nij", weight, target_m, target_m)
    inertia = np.linalg.eigvalsh(scatter)[:, :2].sum(axis=1) + 1e-9
    variance_m2 = 1 / total[:, 0] + (source_middle_m[0] ** 2).sum(axis=1) / inertia
    variance_m2 += own.width_m2(len(state))
    cost += outside_m2(state, settings) / (2 * variance_m2)

    # The best hypothesis of each handedness; others that are plausible must agree with it.
    cost -= cost.min(axis=(0, 1))
    best = np.take_along_axis(state, cost.argmin(axis=1)[None, :, None], axis=2)
    agreed = ((state - best) ** 2).sum(axis=0) < TUNING.bound_sigmas**2 * variance_m2
    sound = (agreed | (cost > TUNING.plausible_cost)).all(axis=(0, 1))
    sound &= fits & (inertia * TUNING.turn_sigma**2 > 1)
    mean, (first, other) = best[:, :, 0].swapaxes(0, 1), cost.min(axis=1)
    mean, both = np.where(first <= other, mean, mean[::-1]), first + other < TUNING.plausible_cost
    mean[1] = np.where(both, mean[1], mean[0])
    # Neighbours share nearly all of this error, so against them the node stays as sure as it was.
    among = own.covariance + identity(len(state), 3) * (TUNING.drift * sigma_m) ** 2
    return Modes(mean, among, 1 + both), np.sqrt(variance_m2), sound

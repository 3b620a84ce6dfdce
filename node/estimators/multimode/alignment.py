"""From a local map to the anchors' frame, through control points: nodes with a place in both."""

import numpy as np

from node.estimators.base import Mail
from node.estimators.multimode.algebra import identity
from node.estimators.multimode.area import outside_m2
from node.estimators.multimode.messages import entries_of, places_in
from node.estimators.multimode.modes import Modes
from node.estimators.multimode.tuning import TUNING
from node.settings import Settings
from protocol.arrays import Bools, Floats, Ints, Records

# An anchor's rank is its number of modes in the map. Control points of the lowest ranks are kept.
AGENT_RANK = 3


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
    anchors = valid & (tables["rank"] < AGENT_RANK)
    valid = np.where(anchors.sum(axis=1, keepdims=True) > axes, anchors, valid)
    drift2 = (TUNING.drift * sigma_m / link_m)[:, None] ** 2
    in_map_m, stated_m2 = _likelier_modes(tables, valid, drift2, axes)
    source_m = in_map_m - own.mean[0, :axes].T[:, None]
    target_m = tables["position_m"][..., :axes]
    weight = valid / (stated_m2 + drift2 * (source_m**2).sum(axis=-1))
    total = weight.sum(axis=1, keepdims=True)
    source_middle_m = np.einsum("nc,ncd->nd", weight / total, source_m)
    target_middle_m = np.einsum("nc,ncd->nd", weight / total, target_m)
    source_m, target_m = source_m - source_middle_m[:, None], target_m - target_middle_m[:, None]

    # Orthogonal Procrustes: the best fit, and then the best of the other handedness
    left, _, right = np.linalg.svd(np.einsum("nc,nci,ncj->nij", weight, source_m, target_m))
    rotation = np.array([left @ right, (left * np.r_[np.ones(axes - 1), -1]) @ right])
    cost = np.einsum("nc,hncd->hn", weight, (source_m @ rotation - target_m) ** 2) / 2
    fits = cost[0] < TUNING.plausible_cost + axes * valid.sum(axis=1)
    mean = own.mean.copy()
    mean[:, :axes] = target_middle_m.T - np.einsum("ni,hnij->hjn", source_middle_m, rotation)

    # The least moment of inertia of the control points tells how well they fix the rotation.
    # Drift on the way to them is common to all, so it does not enter there.
    weight = valid / (stated_m2 + drift2 * (target_m**2).sum(axis=-1))
    scatter = np.einsum("nc,nci,ncj->nij", weight, target_m, target_m)
    inertia = np.linalg.eigvalsh(scatter)[:, :2].sum(axis=1) + 1e-9
    variance_m2 = 1 / total[:, 0] + (source_middle_m**2).sum(axis=1) / inertia
    variance_m2 += own.width_m2(settings.dimensions)
    sound = fits & (inertia * TUNING.turn_sigma**2 > 1)

    cost += outside_m2(mean.swapaxes(0, 1), settings) / (2 * variance_m2)
    both = abs(cost[0] - cost[1]) < TUNING.plausible_cost
    mean = np.where(cost[0] <= cost[1], mean, mean[::-1])
    mean[1] = np.where(both, mean[1], mean[0])
    # Neighbours share nearly all of this error, so against them the node stays as sure as it was.
    among = own.covariance + identity(settings.dimensions, 3) * (TUNING.drift * sigma_m) ** 2
    return Modes(mean, among, 1 + both), np.sqrt(variance_m2), sound


def _likelier_modes(tables: Mail, valid: Bools, drift2: Floats, axes: int) -> tuple[Floats, Floats]:
    """The (n, C, axes) places of the control points in the map, and their (n, C) variances.

    An anchor in a corner has few links, so the map may have two places for it. Its surveyed
    distances to the other control points choose one, and the chance of the other widens it.
    """
    modes_m, surveyed_m = tables["in_map_m"][..., :axes], tables["position_m"][..., :axes]
    stated_m2 = tables["sigma_m"] ** 2 + 1e-12
    # Between control points i and j, in their modes a and b: (n, i, a, j, b)
    in_map_m = np.linalg.norm(modes_m[:, :, :, None, None] - modes_m[:, None, None], axis=-1)
    distance_m = np.linalg.norm(surveyed_m[:, :, None] - surveyed_m[:, None], axis=-1)
    misfit_m2 = ((in_map_m - distance_m[:, :, None, :, None]) ** 2).min(axis=-1)
    variance_m2 = stated_m2[:, :, None] + stated_m2[:, None] + drift2[..., None] * distance_m**2
    first, second = np.einsum("niaj,nij->ani", misfit_m2, valid[:, None] / variance_m2) / 2
    place_m = np.where((first <= second)[..., None], modes_m[:, :, 0], modes_m[:, :, 1])
    odds = np.exp(-abs(first - second))
    apart_m2 = ((modes_m[:, :, 0] - modes_m[:, :, 1]) ** 2).sum(axis=-1)
    return place_m, stated_m2 + odds / (1 + odds) * apart_m2

"""From a local map to the anchors' frame, by a rigid transform that fits the control points."""

from typing import NamedTuple

import numpy as np

from node.estimators.base import Mail
from node.estimators.multimode.algebra import identity
from node.estimators.multimode.area import outside_m2
from node.estimators.multimode.local_maps.control_points import anchors_in
from node.estimators.multimode.messages import filled
from node.estimators.multimode.modes import Modes
from node.estimators.multimode.tuning import TUNING
from node.settings import Settings
from protocol.arrays import Bools, Floats


class Alignment(NamedTuple):
    """For n nodes of a map."""

    modes: Modes  # in the anchors' frame: two while the map's handedness is open
    error_m: Floats  # the sigma of that place, most of which its neighbours share
    usable: Bools  # the control points fit, and fix the rotation


def align(
    tables: Mail, own: Modes, link_m: Floats, sigma_m: Floats, axes: int, settings: Settings
) -> Alignment:
    """For n nodes with the places `own` in a map, and `tables` of up to C control points.

    Each node fits its own rigid transform, in which near control points count most. So the map
    bends smoothly to all of them. Only the first `axes` coordinates turn.
    """
    # Enough anchors overrule the agents, whose places may be what is wrong.
    anchors = anchors_in(tables)
    valid = np.where(anchors.sum(axis=1, keepdims=True) > axes, anchors, filled(tables))  # (n, C)
    drift2 = (TUNING.map_drift * sigma_m / link_m)[:, None] ** 2  # variance per squared distance
    in_map_m, stated_m2 = _likelier_modes(tables, valid, drift2, axes)

    # The source is the map, with the node at its origin. The target is the anchors' frame.
    source_m = in_map_m - own.mean[0, :axes].T[:, None]
    target_m = tables["position_m"][..., :axes]
    weight = valid / (stated_m2 + drift2 * (source_m**2).sum(axis=-1))
    total = weight.sum(axis=1, keepdims=True)
    source_middle_m = np.einsum("nc,ncd->nd", weight / total, source_m)
    target_middle_m = np.einsum("nc,ncd->nd", weight / total, target_m)
    source_m = source_m - source_middle_m[:, None]
    target_m = target_m - target_middle_m[:, None]
    rotation, cost = _procrustes(source_m, target_m, weight)
    fits = cost[0] < TUNING.plausible_cost + axes * valid.sum(axis=1)
    mean = own.mean.copy()
    mean[:, :axes] = target_middle_m.T - np.einsum("ni,hnij->hjn", source_middle_m, rotation)

    # Drift on the way to the control points is common to all, so it does not turn them.
    inertia = _least_inertia(target_m, valid / (stated_m2 + drift2 * (target_m**2).sum(axis=-1)))
    variance_m2 = 1 / total[:, 0] + (source_middle_m**2).sum(axis=1) / inertia
    variance_m2 += own.width_m2(settings.dimensions)
    usable = fits & (inertia * TUNING.rotation_sigma_rad**2 > 1)

    cost += outside_m2(mean.swapaxes(0, 1), settings) / (2 * variance_m2)
    ambiguous = abs(cost[0] - cost[1]) < TUNING.plausible_cost
    mean = np.where(cost[0] <= cost[1], mean, mean[::-1])
    mean[1] = np.where(ambiguous, mean[1], mean[0])
    # Neighbours share nearly all of this error, so against them the node stays as sure as it was.
    covariance = own.covariance + identity(settings.dimensions) * (TUNING.map_drift * sigma_m) ** 2
    return Alignment(Modes(mean, covariance, 1 + ambiguous), np.sqrt(variance_m2), usable)


def _procrustes(source_m: Floats, target_m: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """The best rotation of centred points, then the best of the other handedness; their costs."""
    left, _, right = np.linalg.svd(np.einsum("nc,nci,ncj->nij", weight, source_m, target_m))
    reflection = np.r_[np.ones(source_m.shape[-1] - 1), -1]
    rotation = np.array([left @ right, (left * reflection) @ right])
    cost = np.einsum("nc,hncd->hn", weight, (source_m @ rotation - target_m) ** 2) / 2
    return rotation, cost


def _least_inertia(points_m: Floats, weight: Floats) -> Floats:
    """The least moment of inertia of centred points: one over the variance of their rotation."""
    scatter = np.einsum("nc,nci,ncj->nij", weight, points_m, points_m)
    return np.asarray(np.linalg.eigvalsh(scatter)[:, :2].sum(axis=1) + 1e-9)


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
    # The cost of each control point's first mode, and of its second
    first, second = np.einsum("niaj,nij->ani", misfit_m2, valid[:, None] / variance_m2) / 2
    place_m = np.where((first <= second)[..., None], modes_m[:, :, 0], modes_m[:, :, 1])
    odds = np.exp(-abs(first - second))
    apart_m2 = ((modes_m[:, :, 0] - modes_m[:, :, 1]) ** 2).sum(axis=-1)
    return place_m, stated_m2 + odds / (1 + odds) * apart_m2

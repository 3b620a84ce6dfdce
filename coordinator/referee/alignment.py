"""Bring the truth into the frame of a relative map, by a rigid motion that may reflect."""

import numpy as np

from coordinator.network import Gauge
from protocol.arrays import Bools, Floats


def best_fit(gauge: Gauge, true_m: Floats, position_m: Floats, located: Bools) -> Floats:
    """The (N, D) truth, moved as close as it goes to the located nodes: orthogonal Procrustes."""
    axes = gauge.axes
    used = np.isfinite(true_m[:, :axes]).all(axis=1)
    if np.sum(used & located) > axes:
        used &= located
    if used.sum() < 2:
        return np.full(true_m.shape, np.nan)  # one node would fit perfectly, wherever it was
    source_m, target_m = true_m[used, :axes], position_m[used, :axes]
    from_m, to_m = source_m.mean(axis=0), target_m.mean(axis=0)
    left, _, right = np.linalg.svd((source_m - from_m).T @ (target_m - to_m))
    return _moved(true_m, from_m, left @ right, to_m)


def by_gauge(gauge: Gauge, true_m: Floats, position_m: Floats) -> Floats | None:
    """The truth in the frame that the gauge's nodes define, to which covariances refer.

    None unless all those nodes have truth.
    """
    source_m, target_m = (it[gauge.nodes, : gauge.axes] for it in (true_m, position_m))
    if not np.isfinite([source_m, target_m]).all():
        return None
    return _moved(true_m, source_m[0], _basis(source_m) @ _basis(target_m).T, target_m[0])


def _basis(corners_m: Floats) -> Floats:
    """Columns: toward the second corner, then toward the side of each further one."""
    basis, triangle = np.linalg.qr((corners_m[1:] - corners_m[0]).T)
    return np.asarray(basis * np.where(np.diag(triangle) < 0, -1, 1))


def _moved(true_m: Floats, from_m: Floats, rotation: Floats, to_m: Floats) -> Floats:
    axes, moved_m = len(rotation), true_m.copy()
    moved_m[:, :axes] = (true_m[:, :axes] - from_m) @ rotation + to_m
    return moved_m

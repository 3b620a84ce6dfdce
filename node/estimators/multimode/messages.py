"""The forms of `multimode`'s messages on the air. `docs/protocol.md` describes their fields."""

from typing import Any

import numpy as np

from node.estimators.base import Mail
from node.estimators.multimode.algebra import FINEST_M, identity, single
from node.estimators.multimode.modes import MODES, VAGUE_M, Modes
from node.estimators.multimode.tuning import TUNING
from node.settings import Settings
from protocol.arrays import Floats, Ints, Records
from protocol.records import Fields, Layout

# The first release knows the others, in just this form.
MAP_PARTS = ("request", "ranges", "simplex", "map", "control points")
NEWER_PARTS = ("wide errors", "noise", *MAP_PARTS, "errors")
LISTED_LINKS = 16  # that a node tells the seed of a map
# Simulated errors travel as signed bytes times one step, of FINEST_STEP_M × 2^(scale / 6).
FINEST_STEP_M, SCALES_PER_OCTAVE, MOST_STEPS = 1e-6, 6, 127


def layouts(settings: Settings) -> dict[str, Layout]:
    dimensions, biased = settings.dimensions, settings.one_way or settings.calibrate
    clock = (1 + (settings.skew_sigma > 0),)
    place = ("position_m", "<f4", (dimensions,))
    number, map_id = ("number", "<u2"), ("map", "<u4")
    samples = (TUNING.samples, dimensions + biased)
    point = [("in_map_m", "<f4", (MODES, dimensions)), ("sigma_m", "<f2"), ("rank", "u1")]
    return {
        "modes": Layout([*_mode(dimensions, biased), ("unused", "<f2")], MODES),
        "clocks": Layout([("value", "<f8", clock), ("sigma", "<f4", clock)]),
        "flood": Layout([number, ("flags", "<u2"), place, ("path_m", "<f4")], 6),  # never sent
        "wide errors": Layout([("errors_m", "<f2", samples), ("hops", "u1")]),  # never sent
        "noise": Layout([("sigma_m", "<f2"), ("outlier_share", "<f2"), ("freedom", "<f2")]),
        "request": Layout([("priority", "u1"), ("level", "u1"), ("height_m", "<f4")]),
        "ranges": Layout([number, ("range_m", "<f4")], LISTED_LINKS),
        "simplex": Layout([map_id, number, place], dimensions + 1),
        "map": Layout([map_id, *_mode(dimensions, False)], MODES),
        "control points": Layout([map_id, number, place, *point], TUNING.control_points),
        "errors": Layout([("steps", "i1", samples), ("scale", "u1"), ("hops", "u1")]),
    }


def _mode(dimensions: int, biased: bool) -> Fields:
    """A covariance travels as its Cholesky factor, which stays valid when rounded to float16."""
    size = dimensions + biased
    root = ("root_m", "<f2", (size * (size + 1) // 2,))
    return [("position_m", "<f4", (dimensions,)), *[("bias_m", "<f8")] * biased, root]


def entries_of(tables: Mail) -> tuple[Ints, Records]:
    """All records of some messages, and the row of each."""
    row, slot = np.nonzero(np.arange(tables.records.shape[1]) < tables.count[:, None])
    return row, tables.records[row, slot]


def places_in(row: Ints) -> Ints:
    """The slot of each entry in its message, where `row` is sorted."""
    return np.arange(len(row)) - np.searchsorted(row, row)


def mode_fields(modes: Modes, dimensions: int) -> dict[str, Any]:
    """A node without modes takes its last back, by a vague one."""
    size, mean = modes.mean.shape[1], modes.mean.transpose(2, 0, 1)
    vague = identity(size, 3) * (2 * VAGUE_M) ** 2
    covariance = np.where(modes.count > 0, modes.covariance, vague).transpose(3, 0, 1, 2)
    root = np.linalg.cholesky(covariance + np.eye(size) * (FINEST_M**2 + 1e-9 * covariance))
    lower = root[..., np.tri(size, dtype=bool)].clip(-2 * VAGUE_M, 2 * VAGUE_M)
    fields = {"position_m": mean[..., :dimensions], "root_m": lower}
    return fields | ({"bias_m": mean[..., dimensions]} if size > dimensions else {})


def modes_of(mail: Mail) -> Modes:
    """A vague mode counts as none."""
    mean = mail["position_m"].transpose(1, 2, 0)
    if "bias_m" in (mail.records.dtype.names or ()):
        mean = np.concatenate([mean, mail["bias_m"].T[:, None]], axis=1)
    size = mean.shape[1]
    root = np.zeros((MODES, size, size, len(mail.count)))
    root[:, np.tri(size, dtype=bool)] = mail["root_m"].transpose(1, 2, 0)
    covariance = np.einsum("mikn,mjkn->mijn", root, root)
    alone = mail.count < MODES
    mean[1], covariance[1] = np.where(alone, *mean), np.where(alone, *covariance)
    return Modes(np.ascontiguousarray(mean), covariance, mail.count * (root[0, 0, 0] < VAGUE_M))


def error_fields(errors_m: Floats) -> dict[str, Any]:
    """Of (S, P, N) simulated errors. Each node takes the finest step that covers its own."""
    errors_m = np.nan_to_num(errors_m).clip(-VAGUE_M, VAGUE_M)
    needed_m = np.maximum(abs(errors_m).max(axis=(0, 1)) / MOST_STEPS, FINEST_STEP_M)
    scale = np.ceil(SCALES_PER_OCTAVE * np.log2(needed_m / FINEST_STEP_M))
    return {"steps": np.rint(errors_m / _step_m(scale)).transpose(2, 0, 1), "scale": scale}


def errors_of(mail: Mail) -> Floats:
    """(S, P, N), in metres."""
    steps = mail.records["steps"][:, 0].transpose(1, 2, 0)
    return single(steps) * single(_step_m(mail["scale"][:, 0]))


def _step_m(scale: Floats) -> Floats:
    return FINEST_STEP_M * np.exp2(scale / SCALES_PER_OCTAVE)

"""The forms of `multimode`'s messages on the air. `docs/protocol.md` describes their fields.

Each `…_fields` function encodes a message, and the `…_of` function after it decodes that.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from node.estimators.base import Mail
from node.estimators.multimode.algebra import float32, identity, regularised
from node.estimators.multimode.modes import MODES, VAGUE_M, Modes
from node.estimators.multimode.tuning import TUNING
from node.estimators.neighbour_table import NeighbourTable
from node.model.link_errors import LinkErrors
from node.settings import Settings
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.records import Fields, Layout

Inbox = Mapping[str, NeighbourTable]

BELIEF_PARTS = ("modes", "errors", "noise")
MAP_PARTS = ("request", "ranges", "simplex", "map", "control points")
# The first release knows the others, in just this form.
NEWER_PARTS = ("wide errors", "noise", *MAP_PARTS, "errors")
LISTED_LINKS = 16  # that a node tells the seed of a map

# Simulated errors travel as signed bytes times one step, of FINEST_STEP_M × 2^(scale / 6).
FINEST_STEP_M = 1e-6
SCALES_PER_OCTAVE = 6
MOST_STEPS = 127


def state_size(settings: Settings) -> int:
    """P: the coordinates, and a bias where links carry one."""
    return settings.dimensions + (settings.one_way or settings.calibrate)


def layouts(settings: Settings) -> dict[str, Layout]:
    """A part is known on the air by its place here, so those that are never sent must stay."""
    dimensions, size = settings.dimensions, state_size(settings)
    clock = (1 + (settings.skew_sigma > 0),)
    place = ("position_m", "<f4", (dimensions,))
    number, map_id = ("number", "<u2"), ("map", "<u4")
    samples = (TUNING.samples, size)
    point = [("in_map_m", "<f4", (MODES, dimensions)), ("sigma_m", "<f2"), ("rank", "u1")]
    return {
        "modes": Layout([*_mode(dimensions, size), ("unused", "<f2")], MODES),
        "clocks": Layout([("value", "<f8", clock), ("sigma", "<f4", clock)]),
        "flood": Layout([number, ("flags", "<u2"), place, ("path_m", "<f4")], 6),  # never sent
        "wide errors": Layout([("errors_m", "<f2", samples), ("hops", "u1")]),  # never sent
        "noise": Layout([("sigma_m", "<f2"), ("outlier_share", "<f2"), ("freedom", "<f2")]),
        "request": Layout([("priority", "u1"), ("level", "u1"), ("height_m", "<f4")]),
        "ranges": Layout([number, ("range_m", "<f4")], LISTED_LINKS),
        "simplex": Layout([map_id, number, place], dimensions + 1),
        "map": Layout([map_id, *_mode(dimensions, dimensions)], MODES),
        "control points": Layout([map_id, number, place, *point], TUNING.control_points),
        "errors": Layout([("steps", "i1", samples), ("scale", "u1"), ("hops", "u1")]),
    }


def _mode(dimensions: int, size: int) -> Fields:
    """A covariance travels as its Cholesky factor, which stays valid when rounded to float16."""
    bias = [("bias_m", "<f8")] if size > dimensions else []
    root = ("root_m", "<f2", (size * (size + 1) // 2,))
    return [("position_m", "<f4", (dimensions,)), *bias, root]


class Outbox:
    """Each node's latest message of each kind, but for the clocks'."""

    def __init__(self, settings: Settings, count: int) -> None:
        self._layouts = layouts(settings)
        self.mail = {
            name: Mail.empty(self._layouts[name], count) for name in BELIEF_PARTS + MAP_PARTS
        }

    def put(self, name: str, rows: Ints, count: Bools | Ints | int = 1, **fields: Any) -> None:
        """Replace these nodes' messages by `count` records each."""
        counts = np.full(len(rows), count)
        self.mail[name].put(rows, Mail.from_fields(self._layouts[name], counts, fields))


def filled(mail: Mail) -> Bools:
    """(rows, limit): the slots that hold a record."""
    return np.asarray(np.arange(mail.records.shape[1]) < mail.count[:, None])


def entries_of(mail: Mail) -> tuple[Ints, Records]:
    """All records of some messages, after the row of each."""
    row, slot = np.nonzero(filled(mail))
    return row, mail.records[row, slot]


def mode_fields(modes: Modes, dimensions: int) -> dict[str, Any]:
    """A node without modes takes its last back, by a vague one."""
    size, mean = modes.mean.shape[1], modes.mean.transpose(2, 0, 1)
    covariance = np.where(modes.count > 0, modes.covariance, identity(size) * (2 * VAGUE_M) ** 2)
    covariance = regularised(covariance.transpose(1, 2, 3, 0))  # (P, P, N, MODES)
    root = np.linalg.cholesky(covariance.transpose(2, 3, 0, 1))
    lower = root[..., np.tri(size, dtype=bool)].clip(-2 * VAGUE_M, 2 * VAGUE_M)
    fields = {"position_m": mean[..., :dimensions], "root_m": lower}
    if size > dimensions:
        fields["bias_m"] = mean[..., dimensions]
    return fields


def modes_of(mail: Mail) -> Modes:
    """A vague mode counts as none."""
    mean = mail["position_m"].transpose(1, 2, 0)
    if "bias_m" in (mail.records.dtype.names or ()):
        mean = np.concatenate([mean, mail["bias_m"].T[:, None]], axis=1)
    size = mean.shape[1]
    root = np.zeros((MODES, size, size, len(mail.count)))
    root[:, np.tri(size, dtype=bool)] = mail["root_m"].transpose(1, 2, 0)
    covariance = np.einsum("mikn,mjkn->mijn", root, root)
    one_mode = mail.count < MODES
    mean[1] = np.where(one_mode, mean[0], mean[1])
    covariance[1] = np.where(one_mode, covariance[0], covariance[1])
    return Modes(np.ascontiguousarray(mean), covariance, mail.count * (root[0, 0, 0] < VAGUE_M))


def noise_fields(errors: LinkErrors) -> dict[str, Any]:
    sigma_m = np.minimum(np.sqrt(errors.variance_m2), VAGUE_M)
    return {"sigma_m": sigma_m, "outlier_share": errors.outlier_share, "freedom": errors.freedom}


def noise_of(mail: Mail) -> LinkErrors:
    names = "sigma_m", "outlier_share", "freedom"
    sigma_m, share, freedom = (abs(mail[name][:, 0]) for name in names)
    return LinkErrors(sigma_m**2, share, freedom)


def error_fields(errors_m: Floats) -> dict[str, Any]:
    """Of (S, P, N) simulated errors. Each node takes the finest step that covers its own."""
    errors_m = np.nan_to_num(errors_m).clip(-VAGUE_M, VAGUE_M)
    needed_m = np.maximum(abs(errors_m).max(axis=(0, 1)) / MOST_STEPS, FINEST_STEP_M)
    scale = np.ceil(SCALES_PER_OCTAVE * np.log2(needed_m / FINEST_STEP_M))
    return {"steps": np.rint(errors_m / _step_m(scale)).transpose(2, 0, 1), "scale": scale}


def errors_of(mail: Mail) -> Floats:
    """(S, P, N), in metres."""
    steps = mail.records["steps"][:, 0].transpose(1, 2, 0)
    return float32(steps) * float32(_step_m(mail["scale"][:, 0]))


def _step_m(scale: Floats) -> Floats:
    return FINEST_STEP_M * np.exp2(scale / SCALES_PER_OCTAVE)

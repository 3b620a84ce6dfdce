"""A belief's form on the air."""

from typing import Any

import numpy as np

from node.estimators.base import Mail
from node.estimators.multimode.algebra import FINEST_M
from node.estimators.multimode.modes import MODES, VAGUE_M, Modes
from protocol.arrays import Bools, Floats
from protocol.records import Layout


def layout(dimensions: int, biased: bool) -> Layout:
    """A covariance travels as its Cholesky factor, which stays valid when rounded to float16."""
    size = dimensions + biased
    fields = [("position_m", "<f4", (dimensions,)), *[("bias_m", "<f8")] * biased]
    return Layout(
        [*fields, ("root_m", "<f2", (size * (size + 1) // 2,)), ("noise_m", "<f2")], MODES
    )


def to_fields(modes: Modes, dimensions: int, noise_m: Floats) -> dict[str, Any]:
    size, mean = modes.mean.shape[1], modes.mean.transpose(2, 0, 1)
    covariance = modes.covariance.transpose(3, 0, 1, 2)
    root = np.linalg.cholesky(covariance + np.eye(size) * (FINEST_M**2 + 1e-9 * covariance))
    lower = root[..., *np.tril_indices(size)].clip(-2 * VAGUE_M, 2 * VAGUE_M)
    fields = {"position_m": mean[..., :dimensions], "root_m": lower}
    fields["noise_m"] = np.minimum(noise_m, VAGUE_M)[:, None]
    return fields | ({"bias_m": mean[..., dimensions]} if size > dimensions else {})


def from_mail(mail: Mail) -> tuple[Modes, Floats]:
    """The senders' modes, and their estimates of the noise."""
    mean = mail["position_m"].transpose(1, 2, 0)
    if "bias_m" in (mail.records.dtype.names or ()):
        mean = np.concatenate([mean, mail["bias_m"].T[:, None]], axis=1)
    size = mean.shape[1]
    root = np.zeros((MODES, size, size, len(mail.count)))
    root[:, *np.tril_indices(size)] = mail["root_m"].transpose(1, 2, 0)
    covariance = np.einsum("mikn,mjkn->mijn", root, root)
    single: Bools = mail.count < MODES
    mean[1], covariance[1] = np.where(single, *mean), np.where(single, *covariance)
    return Modes(mean, covariance, mail.count), mail["noise_m"][:, 0]

"""The noise, delay and loss of a path from a sender to a receiver, in both kinds of run."""

import numpy as np
from numpy.typing import ArrayLike

from node.channel import uwb
from node.radio.draws import Stream, normal, uniform
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import M_PER_PS, PS_PER_S

# The true properties of one direction of a link.
PATH = np.dtype(
    [
        ("sender", "<i8"),
        ("receiver", "<i8"),
        ("sigma_m", "<f8"),  # under a UWB model, that of its main component in the last step
        ("plain", "u1"),  # the noise is Gaussian, whatever the medium's models
        ("delay_s", "<f8"),
        ("jitter_s", "<f8"),  # the mean of an exponential wait
        ("loss", "<f8"),
    ]
)

Models = list[tuple[uwb.Model, Bools]]


def models_of(paths: Records, blocked: Bools, clear_model: str, nlos_model: str | None) -> Models:
    """The UWB models in use, each with the paths that follow it."""
    return [
        (uwb.model(name), chosen & (paths["plain"] == 0))
        for name, chosen in ((clear_model, ~blocked), (nlos_model, blocked))
        if name and name != uwb.GAUSSIAN
    ]


def measured_length_m(
    paths: Records, distance_m: Floats, models: Models, seed: int, frame: ArrayLike
) -> Floats:
    """The distance with its noise and delay. `frame` tells a sender's frames apart."""
    keys = (seed, frame, paths["sender"], paths["receiver"])
    delay_s = paths["delay_s"]
    if paths["jitter_s"].any():
        delay_s = delay_s - paths["jitter_s"] * np.log(uniform(Stream.JITTER, *keys))
    noise = normal(*keys)
    error_m = paths["sigma_m"] * noise
    for model, chosen in models:
        pick = uniform(Stream.OUTLIER, *keys)[chosen]
        error_m[chosen] = model.draw_error_m(distance_m[chosen], pick, noise[chosen])
    length_m: Floats = distance_m + error_m + delay_s * PS_PER_S * M_PER_PS
    return length_m


def lost_by_chance(paths: Records, seed: int, frame: ArrayLike) -> Bools:
    if not paths["loss"].any():
        return np.zeros(len(paths), bool)
    draws = uniform(Stream.LOSS, seed, frame, paths["sender"], paths["receiver"])
    lost: Bools = draws < paths["loss"]
    return lost


def blocked_by_chance(first: Ints, second: Ints, share: float, seed: int) -> Bools:
    """For the whole run, and alike in both directions."""
    if not share:
        return np.zeros(len(first), bool)
    # No frame has the number 0, so these draws are independent of the outliers.
    low, high = np.minimum(first, second), np.maximum(first, second)
    return uniform(Stream.OUTLIER, seed, 0, low, high) < share

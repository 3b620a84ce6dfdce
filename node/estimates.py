"""What an estimator reports about each node of its batch."""

from enum import IntEnum
from functools import cache

import numpy as np

from node.settings import Nodes
from protocol.arrays import Records


class Status(IntEnum):
    UNLOCATED = 0
    LOCATED = 1
    AMBIGUOUS = 2
    LOST = 3  # set by the engines, never by an estimator


def estimate_dtype(dimensions: int) -> np.dtype[np.void]:
    """NaN means not estimated. The clock is local minus reference time at the step's start."""
    return np.dtype(
        [
            ("status", "u1"),
            ("position_m", "<f8", (dimensions,)),  # the best guess, even when unlocated
            ("covariance_m2", "<f8", (dimensions, dimensions)),
            ("alternative_m", "<f8", (dimensions,)),  # the second mode, when ambiguous
            ("offset_s", "<f8"),
            ("offset_variance_s2", "<f8"),
            ("skew", "<f8"),  # in s/s; may stay NaN where only the offset is estimated
            ("skew_variance", "<f8"),
            ("delay_m", "<f8"),  # this node's antenna delay: a range is long by both ends' sum
        ]
    )


def blank_estimates(nodes: Nodes) -> Records:
    """Anchors at their surveyed places, and nothing else known."""
    estimates = _unknown(nodes.position_m.shape[1]).repeat(len(nodes))
    anchor = nodes.anchor
    estimates["status"][anchor] = Status.LOCATED
    estimates["position_m"][anchor] = nodes.position_m[anchor]
    estimates["covariance_m2"][anchor] = 0.0
    return estimates


@cache
def _unknown(dimensions: int) -> Records:
    estimate = np.zeros(1, estimate_dtype(dimensions))
    estimate[[name for name in estimate.dtype.names or () if name != "status"]] = np.nan
    return estimate

"""What a link measures, in metres. Coordinates are on the first axis.

    value = ‖position − the peer's‖ + gain × bias + peer_gain × the peer's bias + error

A bias is an antenna delay, or c × a clock's offset where packets go one way only.
"""

import numpy as np

from protocol.arrays import Floats

NEAREST_M = 1e-6  # two nodes in one place have no direction


def distance_and_direction(apart_m: Floats) -> tuple[Floats, Floats]:
    """The length of position − the peer's, and its Jacobian against the position."""
    distance_m = np.sqrt(np.einsum("i...,i...->...", apart_m, apart_m)) + NEAREST_M
    return distance_m, apart_m / distance_m


def distance_variance_m2(covariance_m2: Floats, distance_m: Floats, direction: Floats) -> Floats:
    """What one end's (D, D, ...) covariance adds: along the link, and to second order across."""
    along_m2 = np.einsum("ij...,i...,j...->...", covariance_m2, direction, direction)
    across_m2 = abs(np.einsum("ii...->...", covariance_m2) - along_m2)
    return np.asarray(along_m2 + across_m2**2 / (2 * (distance_m**2 + across_m2)))

"""What a tracker is fed: ranges and packets, each as one of its two ends sees it."""

import numpy as np

from protocol.arrays import Bools, Records

MAX_SKEW = 0.01  # two packets that imply more lie on either side of a clock's step

OBSERVATION = np.dtype(
    [
        ("node", "<i8"),  # its row in the batch
        ("peer", "<i8"),  # its row in the neighbours' beliefs
        ("link", "<i8"),  # the `pair_key` of their numbers
        ("serial", "<i8"),  # both ends of a link give one measurement the same
        ("variance_m2", "<f8"),  # of the range, or else of the packet; 0: learn it
        # A range, or NaN. It was taken this long after the instant of each end's belief.
        ("range_m", "<f8"),
        ("after_s", "<f8"),
        ("peer_after_s", "<f8"),
        # Above 0, the range is a TDoA arrival: a node's ranges of one group share an unknown bias.
        ("group", "<i8"),
        # A packet. With a range it measures the clocks alone, and without one the distance too.
        ("sign", "<i8"),  # 1 if the node received it, −1 if it sent it, 0 without a packet
        ("own_ps", "<i8"),
        ("peer_ps", "<i8"),
        ("skew", "<f8"),  # of the node's clock against the peer's, as the link's packets show it
        ("span_s", "<f8"),  # over which they do; 0 if they do not
    ]
)


def blank_observations(count: int) -> Records:
    observations = np.zeros(count, OBSERVATION)
    observations["range_m"] = np.nan
    return observations


def has_range(observations: Records) -> Bools:
    return np.asarray(~np.isnan(observations["range_m"]))


def mirrored(observations: Records) -> Records:
    """As their other ends see them, where the peers are the batch itself."""
    other = observations.copy()
    for ours, theirs in (("node", "peer"), ("after_s", "peer_after_s"), ("own_ps", "peer_ps")):
        other[ours], other[theirs] = observations[theirs], observations[ours]
    other["sign"] *= -1
    other["skew"] /= -1 - observations["skew"]
    return other

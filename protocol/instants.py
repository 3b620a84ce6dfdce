"""Instants are integer picoseconds: a float64 of Unix seconds steps by 238 ns, which is 71 m."""

PS_PER_S = 10**12
NS_PER_S = 10**9
PS_PER_NS = 1000
LIGHT_M_PER_S = 299_792_458.0
M_PER_PS = LIGHT_M_PER_S / PS_PER_S
PPM = 1e-6


def to_ps(seconds: float) -> int:
    """A duration or a small offset. Absolute stamps must never pass through a float."""
    return round(seconds * PS_PER_S)


def wrapped(instant_ps: int) -> int:
    """The instant modulo 2⁶⁴, as an int64 would hold it."""
    return (instant_ps + 2**63) % 2**64 - 2**63

"""Signals slower than light, such as sound, for estimators that assume light."""

from fractions import Fraction

from coordinator.result import Result
from protocol.instants import LIGHT_M_PER_S
from syncloc.inputs.recordings.options import Options


def time_scale(options: Options) -> Fraction:
    """Time is shrunk by this, so that light would cover the same metres."""
    return Fraction(options.speed or LIGHT_M_PER_S) / Fraction(LIGHT_M_PER_S)


def in_real_time(result: Result, options: Options) -> Result:
    """Undo `time_scale` in the clocks."""
    scale, nodes = time_scale(options), []
    if scale == 1:
        return result
    for node in result.nodes:
        if clock := node.clock:
            real = {key: round(it / scale) for key, it in clock if key.endswith("_ps") and it}
            node = node.model_copy(update={"clock": clock.model_copy(update=real)})
        nodes.append(node)
    return result.model_copy(update={"nodes": nodes})

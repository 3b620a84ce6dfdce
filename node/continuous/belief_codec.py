"""Between a tracker's beliefs and a beacon's record, which holds what a neighbour needs."""

import numpy as np

from node.model.state import Layout
from node.tracking.beliefs import Beliefs
from protocol.arrays import Floats, Records

LARGEST_F2, LARGEST_F4 = 6e4, 1e15


class BeliefCodec:
    def __init__(self, layout: Layout, dtype: np.dtype[np.void]) -> None:
        self._layout, self._dtype = layout, dtype
        self._upper = np.triu_indices(layout.dimensions)

    def encode(self, beliefs: Beliefs) -> Records:
        layout, mean, covariance = self._layout, beliefs.mean, beliefs.covariance
        records = np.zeros(len(mean), self._dtype)
        records["modes"], records["position_m"] = beliefs.modes, mean[:, layout.position]
        to_image_m = beliefs.alternative_m - mean[:, layout.position]
        moving = np.where(beliefs.modes[:, None] > 1, to_image_m, mean[:, layout.velocity])
        records["velocity_m_per_s"] = _within(moving, LARGEST_F2)
        # Half precision has too little range for a variance, but enough for its root.
        upper = covariance[:, *self._upper]
        records["spread_m"] = _within(np.copysign(np.sqrt(abs(upper)), upper), LARGEST_F2)
        records["errors_m"] = _within(beliefs.errors[:, :, layout.position], LARGEST_F2)
        if layout.clocked:
            records["tx_ps"], records["origin_ps"] = beliefs.at_ps, beliefs.origin_ps
            records["rate_m_per_s"], records["hops"] = mean[:, layout.rate], beliefs.hops
            records["offset_sigma_m"] = np.sqrt(abs(covariance[:, layout.offset, layout.offset]))
            records["offset_errors_m"] = _within(beliefs.errors[:, :, layout.offset], LARGEST_F4)
        if layout.calibrate:
            records["delay_m"] = mean[:, layout.delay]
            records["delay_sigma_m"] = np.sqrt(abs(covariance[:, layout.delay, layout.delay]))
            records["delay_errors_m"] = _within(beliefs.errors[:, :, layout.delay], LARGEST_F2)
        return records

    def decode(self, records: Records) -> Beliefs:
        layout, beliefs = self._layout, Beliefs.blank(self._layout, len(records))
        mean, covariance, errors = beliefs.mean, beliefs.covariance, beliefs.errors
        beliefs.modes[:], mean[:, layout.position] = records["modes"], records["position_m"]
        mean[:, layout.velocity] = records["velocity_m_per_s"] * (beliefs.modes[:, None] == 1)
        beliefs.alternative_m = mean[:, layout.position] + records["velocity_m_per_s"]
        spread_m = records["spread_m"].astype(float)
        covariance[:, *self._upper] = covariance[:, *self._upper[::-1]] = spread_m * abs(spread_m)
        errors[:, :, layout.position] = records["errors_m"]
        if layout.clocked:
            beliefs.at_ps, beliefs.origin_ps = records["tx_ps"], records["origin_ps"]
            mean[:, layout.rate], beliefs.hops[:] = records["rate_m_per_s"], records["hops"]
            sigma_m = records["offset_sigma_m"].astype(float)
            covariance[:, layout.offset, layout.offset] = sigma_m**2
            errors[:, :, layout.offset] = records["offset_errors_m"]
        if layout.calibrate:
            mean[:, layout.delay] = records["delay_m"]
            covariance[:, layout.delay, layout.delay] = records["delay_sigma_m"].astype(float) ** 2
            errors[:, :, layout.delay] = records["delay_errors_m"]
        return beliefs


def _within(values: Floats, limit: float) -> Floats:
    return np.minimum(np.maximum(values, -limit), limit)

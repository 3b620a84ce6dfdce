"""Between a tracker's beliefs and a beacon's record, which holds what a neighbour needs."""

import numpy as np

from node.model.state import Layout
from node.tracking.beliefs import Beliefs
from node.tracking.tuning import TUNING
from protocol import records as wire
from protocol.arrays import Floats, Records
from protocol.errors import PeerError

LARGEST_F2, LARGEST_F4 = 6e4, 1e15  # beyond these, values are clipped before they are sent


def _fields(layout: Layout) -> wire.Fields:
    axes, samples = layout.dimensions, TUNING.samples
    fields: wire.Fields = [
        ("modes", "u1"),
        ("position_m", "<f4", (axes,)),
        ("velocity_m_per_s", "<f2", (axes,)),  # of an ambiguous node: the way to its image
        ("spread_m", "<f2", (axes * (axes + 1) // 2,)),  # signed roots of the covariance
        ("errors_m", "<f2", (samples, axes)),
    ]
    if layout.clocked:
        fields += [
            ("tx_ps", "<i8"),
            ("origin_ps", "<i8"),
            ("rate_m_per_s", "<f4"),
            ("hops", "<u2"),
            ("offset_sigma_m", "<f4"),
            ("offset_errors_m", "<f4", (samples,)),
        ]
    if layout.calibrate:
        fields += [
            ("delay_m", "<f4"),
            ("delay_sigma_m", "<f2"),
            ("delay_errors_m", "<f2", (samples,)),
        ]
    return fields


class BeliefCodec:
    def __init__(self, layout: Layout) -> None:
        self.layout, self.dtype = layout, np.dtype(_fields(layout))
        self._check_record = wire.RecordCheck(wire.Layout(_fields(layout)))
        self._upper = np.triu_indices(layout.dimensions)

    def check(self, record: bytes) -> None:
        self._check_record(record)
        if record[0] > 2:
            raise PeerError("malformed", "more than two modes")

    def encode(self, beliefs: Beliefs) -> Records:
        layout, mean, covariance = self.layout, beliefs.mean, beliefs.covariance
        records = np.zeros(len(mean), self.dtype)
        records["modes"], records["position_m"] = beliefs.modes, mean[:, layout.position]
        to_image_m = beliefs.alternative_m - mean[:, layout.position]
        velocity = np.where(beliefs.ambiguous[:, None], to_image_m, mean[:, layout.velocity])
        records["velocity_m_per_s"] = _within(velocity, LARGEST_F2)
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
        layout, beliefs = self.layout, Beliefs.blank(self.layout, len(records))
        mean, covariance, errors = beliefs.mean, beliefs.covariance, beliefs.errors
        beliefs.modes[:], mean[:, layout.position] = records["modes"], records["position_m"]
        mean[:, layout.velocity] = records["velocity_m_per_s"] * beliefs.located[:, None]
        beliefs.alternative_m = mean[:, layout.position] + records["velocity_m_per_s"]
        spread_m, (row, column) = records["spread_m"].astype(float), self._upper
        covariance[:, row, column] = covariance[:, column, row] = spread_m * abs(spread_m)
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
    return values.clip(-limit, limit)

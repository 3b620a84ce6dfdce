"""What a continuous run stores so that another coordinator can go on with it."""

import base64
from collections import Counter
from typing import Any, Self

import numpy as np
from pydantic import BaseModel

from coordinator.engines.outcome import PeriodSnapshot
from coordinator.network import ContinuousNetwork
from coordinator.referee.tally import Tally
from coordinator.result import Change
from node.continuous.batch import track_dtype
from protocol.control import RADIO_COUNTERS
from protocol.release import VERSION

CHECKPOINT_FILE = "checkpoint.json"


class StoredSnapshot(BaseModel):
    """A `PeriodSnapshot` as JSON can hold it."""

    estimates: str  # in base64
    at_ps: list[int]
    reported: list[bool]
    air_bytes: dict[str, int]
    air_packets: int
    radio_use: list[list[int]] | None = None

    @classmethod
    def of(cls, snapshot: PeriodSnapshot) -> Self:
        return cls(
            estimates=base64.b64encode(snapshot.estimates.tobytes()).decode(),
            at_ps=snapshot.at_ps.tolist(),
            reported=snapshot.reported.tolist(),
            air_bytes=snapshot.air_bytes,
            air_packets=snapshot.air_packets,
            radio_use=None if snapshot.radio_use is None else snapshot.radio_use.tolist(),
        )

    def snapshot(self, network: ContinuousNetwork, period: int) -> PeriodSnapshot:
        dtype, count = track_dtype(network.settings.dimensions), len(network.ids)
        radio_use = None
        if network.medium.profile:
            radio_use = np.array(self.radio_use or [], np.int64).reshape(count, RADIO_COUNTERS)
        return PeriodSnapshot(
            period,
            np.frombuffer(base64.b64decode(self.estimates), dtype).reshape(count),
            np.array(self.at_ps, np.int64).reshape(count),
            np.array(self.reported).reshape(count),
            Counter(self.air_bytes),
            self.air_packets,
            radio_use=radio_use,
        )


class Checkpoint(BaseModel):
    version: str = VERSION
    tally: Tally
    latest: StoredSnapshot | None
    table_bytes: dict[str, int]  # by file; the rows beyond came after this checkpoint
    engine_state: dict[str, Any]
    changes: list[Change] = []

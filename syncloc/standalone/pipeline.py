"""`track`'s pipeline for one node: it passes on only that node's rows."""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from coordinator.result import TrackResult, TrackRow
from syncloc.inputs.recordings.blocks import Block
from syncloc.inputs.recordings.options import Options
from syncloc.inputs.streams.stream import Stream
from syncloc.inputs.tables.source import Source
from syncloc.standalone.batch import NodeBatch
from syncloc.standalone.input_timer import InputTimer
from syncloc.standalone.peers import Peers
from syncloc.tracking.batch import RecordedBatch
from syncloc.tracking.pipeline import Pipeline
from syncloc.tracking.results.rows import Rows


class NodePipeline(Pipeline):
    def __init__(
        self,
        id_: str,
        peers: Peers | None,
        stream: Stream,
        nodes: Source | None,
        truth: Source | None,
        options: Options,
    ) -> None:
        self._id, self._peers, self._stream = id_, peers, stream
        self._timer = InputTimer(stream.arrival_s)
        # With one seed, all nodes' simulated errors would be alike, and seem to be shared.
        seeded = options.model_copy(update={"seed": zlib.crc32(id_.encode())})
        super().__init__(stream, nodes, truth, seeded)
        self.name = id_

    def for_output(self, rows: Rows) -> Rows:
        ids, numbers = self.node_table.ids, rows.records["node"].tolist()
        own = [at for at, number in enumerate(numbers) if ids[number] == self._id]
        return replace(rows, records=rows.records[own], clocks=[rows.clocks[at] for at in own])

    def result(self, partial: bool, rows: list[TrackRow]) -> TrackResult:
        result = super().result(partial, rows)
        traffic = self._peers.traffic() if self._peers else result.traffic
        return result.model_copy(update={"traffic": traffic})

    def _blocks(self) -> Iterator[Block]:
        return map(self._timer.note, super()._blocks())

    def _start_batch(self) -> RecordedBatch:
        hint = partial(self._stream.say_once, about=self._id)
        return NodeBatch(
            self._reader, self.node_table, self._options, self._id, self._peers, self._timer, hint
        )

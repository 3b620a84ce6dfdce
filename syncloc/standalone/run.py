"""`syncloc node --source`, from its options to its result."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TextIO

from coordinator.result import TrackResult, TrackRow
from protocol.errors import InputError
from protocol.keys import read_keys
from protocol.peer_frames import MAX_ID_CHARACTERS
from syncloc.inputs.recordings.options import check_options
from syncloc.inputs.streams.opening import feeding
from syncloc.inputs.streams.stream import Stream
from syncloc.outputs.live.live_map import LiveMap
from syncloc.outputs.mqtt import publishing
from syncloc.standalone.network import Addresses
from syncloc.standalone.peers import open_peers
from syncloc.standalone.pipeline import NodePipeline
from syncloc.tracking.follow import follow


def run_node(
    id_: str,
    source: str,
    addresses: Addresses,
    key_path: Path | None,
    insecure: bool,
    *,
    nodes: str | None,
    truth: str | None,
    baud: int | None,
    header: str | None,
    publish: str | None,
    live: LiveMap | None,
    out: Path | None,
    on_row: Callable[[TrackRow], object] | None,
    csv: TextIO | None,
    **given: Any,
) -> TrackResult:
    """The keywords are those of `syncloc.track`."""
    if not (0 < len(id_) <= MAX_ID_CHARACTERS and id_.isprintable() and id_ == id_.strip()):
        raise InputError(f"id: must be 1 to {MAX_ID_CHARACTERS} printable characters, not {id_!r}")
    options = check_options(None, **given)
    keys = read_keys(key_path, "node") if key_path else None
    stream = Stream(source, id_)
    with (
        open_peers(id_, addresses, keys, insecure, partial(stream.say_once, about=id_)) as peers,
        publishing(publish, id_) as publisher,
        feeding(stream, baud, header, options.columns),
    ):
        pipeline = partial(NodePipeline, id_, peers)
        return follow(stream, nodes, truth, options, out, on_row, csv, publisher, live, pipeline)

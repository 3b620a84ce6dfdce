"""Track a recording to its end: pass its rows on as they come, and store what there is."""

from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import TextIO

import tomli_w

from coordinator.engines.stopping import stop_requests
from coordinator.result import TrackResult, TrackRow
from syncloc.inputs.recordings.options import Options
from syncloc.inputs.streams.stream import Stream
from syncloc.inputs.tables.source import Source
from syncloc.outputs.live.live_map import LiveMap
from syncloc.outputs.mqtt import Publisher
from syncloc.outputs.storage.writing import check_target
from syncloc.tracking.output import CsvWriter
from syncloc.tracking.pipeline import Pipeline
from syncloc.tracking.results.map_source import MapSource
from syncloc.tracking.results.row_files import OutputGoneError, RowFiles


def follow(
    measurements: Source | Stream,
    nodes: Source | None,
    truth: Source | None,
    options: Options,
    folder: Path | None,
    on_row: Callable[[TrackRow], object] | None,
    csv: TextIO | None,
    publisher: Publisher | None = None,
    live_map: LiveMap | None = None,
    open_pipeline: Callable[..., Pipeline] = Pipeline,
) -> TrackResult:
    """The result keeps the rows only if nothing else takes them."""
    if folder:
        check_target(folder)
    pipeline = open_pipeline(measurements, nodes, truth, options)
    map_source = MapSource(live_map, pipeline, options.area) if live_map else None
    kept: list[TrackRow] = []
    callbacks = [on_row] if on_row else []
    if publisher:
        publisher.start(pipeline.live)
        callbacks.append(publisher.publish)
    if not (callbacks or csv or (map_source and pipeline.live)):
        callbacks.append(kept.append)
    files, partial = RowFiles(folder, csv), True
    try:
        _write_rows(pipeline, files, callbacks, map_source)
        partial = False
    except (KeyboardInterrupt, BrokenPipeError, OutputGoneError):
        pass
    finally:
        # Whatever ended the input, what was tracked until then is stored.
        with stop_requests():
            result = pipeline.result(partial, kept)
            if publisher and (warning := publisher.close()):
                result.warnings.append(warning)
            if map_source:
                map_source.end(result)
            result = files.finish(result, {"options.toml": _options_text(options)})
    return result


def _write_rows(
    pipeline: Pipeline,
    files: RowFiles,
    callbacks: list[Callable[[TrackRow], object]],
    map_source: MapSource | None,
) -> None:
    ids, degrees = pipeline.node_table.ids, pipeline.frame is not None
    writer = CsvWriter(files.write, pipeline.layout, degrees) if files.wanted else None
    for rows in pipeline:
        if map_source:
            map_source.show(rows)
        rows = pipeline.for_output(rows)
        if writer:
            writer.write(rows, ids)
        if callbacks:
            for row, callback in product(rows.objects(ids), callbacks):
                callback(row)


def _options_text(options: Options) -> str:
    of_solve = {"algorithm", "options", "seed", "relative"}
    return tomli_w.dumps(options.model_dump(exclude_none=True, exclude=of_solve))

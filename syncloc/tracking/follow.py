"""Track a recording to its end: pass its rows on as they come, and store what there is."""

from collections.abc import Callable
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
from syncloc.tracking.keeping import OutputGoneError, RowKeeper
from syncloc.tracking.live import TrackSource
from syncloc.tracking.output import CsvWriter
from syncloc.tracking.session import Session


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
    start: Callable[..., Session] = Session,
) -> TrackResult:
    if folder:
        check_target(folder)
    session = start(measurements, nodes, truth, options)
    shown = TrackSource(live_map, session, options.area) if live_map else None
    kept: list[TrackRow] = []
    takers = [on_row] if on_row else []
    if publisher:
        publisher.start(session.live)
        takers.append(publisher.publish)
    if not (takers or csv or (shown and session.live)):
        takers.append(kept.append)
    keeper, partial = RowKeeper(folder, csv), True
    try:
        _pass_on(session, keeper, takers, shown)
        partial = False
    except (KeyboardInterrupt, BrokenPipeError, OutputGoneError):
        pass
    finally:
        # Whatever ended the input, what was tracked until then is stored.
        with stop_requests():
            result = session.result(partial, kept)
            if publisher and (warning := publisher.close()):
                result.warnings.append(warning)
            if shown:
                shown.end(result)
            result = keeper.finish(result, {"options.toml": _options_text(options)})
    return result


def _pass_on(
    session: Session,
    keeper: RowKeeper,
    takers: list[Callable[[TrackRow], object]],
    shown: TrackSource | None,
) -> None:
    layout, ids = session.layout, session.members.ids
    columns = layout.dimensions, layout.clocked, layout.calibrate, bool(session.frame)
    writer = CsvWriter(keeper.write, *columns) if keeper.wanted else None
    for rows in session:
        if shown:
            shown.show(rows)
        rows = session.to_pass_on(rows)
        if writer:
            writer.write(rows, ids)
        for row in rows.objects(ids) if takers else ():
            for take in takers:
                take(row)


def _options_text(options: Options) -> str:
    of_solve = {"algorithm", "options", "seed", "relative"}
    return tomli_w.dumps(options.model_dump(exclude_none=True, exclude=of_solve))

"""Track a recording to its end: pass its rows on as they come, and store what there is."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TextIO

import tomli_w

from coordinator.result import TrackResult, TrackRow
from syncloc.inputs.recordings.options import Options
from syncloc.inputs.streams.stream import Stream
from syncloc.inputs.tables.source import Source
from syncloc.outputs.live.live_map import LiveMap
from syncloc.outputs.mqtt import Publisher
from syncloc.outputs.storage.run_folder import check_target, draft_beside, store
from syncloc.tracking.live import TrackSource
from syncloc.tracking.output import CsvWriter
from syncloc.tracking.session import Session

ROWS_FILE = "rows.csv"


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
    files, partial = [csv] if csv else [], True
    takers = [on_row] if on_row else []
    if publisher:
        publisher.start(session.live)
        takers.append(publisher.publish)
    if not (takers or csv or (shown and session.live)):
        takers.append(kept.append)
    with ExitStack() as stack:
        if folder:
            draft = draft_beside(folder)
            files.insert(0, stack.enter_context(draft.open("w", encoding="utf-8", newline="")))
        try:
            _pass_on(session, files, takers, shown)
            partial = False
        except (KeyboardInterrupt, BrokenPipeError):
            pass
        finally:
            # Whatever ended the input, what was tracked until then is stored.
            result = session.result(partial, kept)
            if publisher and (warning := publisher.close()):
                result.warnings.append(warning)
            if shown:
                shown.end(result)
            if folder:
                stack.close()
                _store(folder, result, options, draft)
    return result


def _pass_on(
    session: Session,
    files: list[TextIO],
    takers: list[Callable[[TrackRow], object]],
    shown: TrackSource | None,
) -> None:
    layout, ids = session.layout, session.members.ids
    writers = [CsvWriter(it, layout.dimensions, layout.clocked, layout.calibrate) for it in files]
    for rows in session:
        if shown:
            shown.show(rows)
        rows = session.to_pass_on(rows)
        for writer in writers:
            writer.write(rows, ids)
        for row in rows.objects(ids) if takers else ():
            for take in takers:
                take(row)


def _store(folder: Path, result: TrackResult, options: Options, rows: Path) -> None:
    of_solve = {"algorithm", "options", "seed", "relative"}
    resolved = options.model_dump(exclude_none=True, exclude=of_solve)
    store(folder, result, {"options.toml": tomli_w.dumps(resolved)})
    rows.rename(folder / ROWS_FILE)

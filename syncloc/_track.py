"""`syncloc.track`."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TextIO

from coordinator.result import TrackResult, TrackRow
from syncloc.inputs.recordings.options import check_options
from syncloc.inputs.streams.opening import opened
from syncloc.inputs.tables.source import Source
from syncloc.outputs.live.live_map import LiveMap, serving
from syncloc.outputs.mqtt import publishing
from syncloc.tracking.follow import follow


def track(
    measurements: Source,
    nodes: Source | None = None,
    *,
    sigma: float | None = None,
    link_sigma: float | None = None,
    area: Sequence[float] | None = None,
    offset_sigma: float | None = None,
    skew_sigma: float | None = None,
    tick: str | float | None = None,
    wrap: int | None = None,
    interval: float | None = None,
    speed: float | None = None,
    calibrate: bool = False,
    smooth: bool = False,
    truth: Source | None = None,
    columns: Mapping[str, str] | None = None,
    baud: int | None = None,
    header: str | None = None,
    publish: str | None = None,
    live: str | LiveMap | None = None,
    out: str | Path | None = None,
    on_row: Callable[[TrackRow], object] | None = None,
    csv: TextIO | None = None,
) -> TrackResult:
    """Positions and clocks over time, each from the measurements up to its own time.

    With `smooth`, positions and velocities also use later measurements, so the input must be whole.
    Tables and options are as for `solve`. `measurements` may also be an endless iterator of dicts,
    a serial port, or an address with `udp://`, `tcp://` or `mqtt://`, whose hints go to the logger
    `syncloc`. Rows are handed to `on_row`, written to the open file `csv` and sent to `publish` as
    they come. With none of those, they are kept in the result's `rows`, which is the only memory
    that grows. Ctrl-C, or a reader that closes its pipe, ends tracking with a result marked
    `partial`.

    `live` is an address, "HOST:PORT", at which to serve the live map. A saved file then plays at
    its own pace and stays on show until Ctrl-C, and the rows of a live input are not kept.
    """
    options = check_options(
        None,
        sigma=sigma,
        link_sigma=link_sigma,
        area=area,
        offset_sigma=offset_sigma,
        skew_sigma=skew_sigma,
        tick=tick,
        wrap=wrap,
        interval=interval,
        speed=speed,
        calibrate=calibrate,
        smooth=smooth,
        columns=columns,
    )
    folder = None if out is None else Path(out)
    with (
        serving(live) as live_map,
        publishing(publish, "track") as publisher,
        opened(measurements, baud, header, options.columns) as source,
    ):
        return follow(source, nodes, truth, options, folder, on_row, csv, publisher, live_map)

"""`syncloc.track`."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TextIO

from coordinator.result import TrackResult, TrackRow
from syncloc.inputs.recordings.options import check_options
from syncloc.inputs.tables.source import Source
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
    speed: float | None = None,
    calibrate: bool = False,
    smooth: bool = False,
    truth: Source | None = None,
    columns: Mapping[str, str] | None = None,
    out: str | Path | None = None,
    on_row: Callable[[TrackRow], object] | None = None,
    csv: TextIO | None = None,
) -> TrackResult:
    """Positions and clocks over time, each from the measurements up to its own time.

    With `smooth`, positions and velocities also use later measurements, so the input must be whole.
    Tables and options are as for `solve`. `measurements` may also be an endless iterator of dicts.
    Rows are handed to `on_row` and written to the open file `csv` as they come. With neither, they
    are kept in the result's `rows`, which is the only memory that grows. Ctrl-C, or a reader that
    closes its pipe, ends tracking with a result marked `partial`.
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
        speed=speed,
        calibrate=calibrate,
        smooth=smooth,
        columns=columns,
    )
    return follow(
        measurements, nodes, truth, options, None if out is None else Path(out), on_row, csv
    )

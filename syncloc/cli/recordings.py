"""The commands that read a recording."""

import gc
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from node.console.stdio import data_output
from protocol.errors import InputError
from syncloc.cli import options
from syncloc.cli import recording_options as recording

if TYPE_CHECKING:
    from coordinator.result import TrackResult, TrackRow

app = typer.Typer()


@app.command()
def solve(
    context: typer.Context,
    file: recording.File,
    nodes: recording.NodesFile = None,
    algorithm: options.Algorithm = None,
    engine: options.Engine = "simulation",
    rounds: options.Rounds = None,
    seed: options.Seed = None,
    sigma: recording.Sigma = None,
    link_sigma: recording.LinkSigma = None,
    area: recording.Area = None,
    offset_sigma: recording.OffsetSigma = None,
    skew_sigma: recording.SkewSigma = None,
    tick: recording.Tick = None,
    wrap: recording.Wrap = None,
    interval: recording.Interval = None,
    speed: recording.Speed = None,
    calibrate: recording.Calibrate = False,
    relative: recording.Relative = False,
    truth: recording.TruthFile = None,
    columns: recording.Columns = None,
    assignments: recording.Assignments = None,
    out: options.Out = None,
    as_json: options.AsJson = False,
) -> None:
    """Find the positions and clocks of a static network from a recording."""
    import syncloc
    from syncloc.cli.display import live_progress, show_result

    with live_progress() as on_progress:
        result = syncloc.solve(
            file,
            **recording.shared_keywords(context),
            algorithm=algorithm,
            engine=engine,
            rounds=rounds,
            seed=seed,
            relative=relative,
            overrides=options.overrides_of(assignments),
            out=out,
            on_progress=on_progress,
        )
    show_result(result, as_json, out, nodes=True)


@app.command()
def track(
    context: typer.Context,
    file: recording.FileOrStream,
    nodes: recording.NodesFile = None,
    sigma: recording.Sigma = None,
    link_sigma: recording.LinkSigma = None,
    area: recording.Area = None,
    offset_sigma: recording.OffsetSigma = None,
    skew_sigma: recording.SkewSigma = None,
    tick: recording.Tick = None,
    wrap: recording.Wrap = None,
    interval: recording.Interval = None,
    speed: recording.Speed = None,
    calibrate: recording.Calibrate = False,
    smooth: recording.Smooth = False,
    truth: recording.TruthFile = None,
    columns: recording.Columns = None,
    baud: recording.Baud = None,
    header: recording.Header = None,
    publish: recording.Publish = None,
    live: options.Live = None,
    tum: recording.Tum = None,
    out: options.Out = None,
    as_json: options.AsJson = False,
) -> None:
    """Follow moving nodes and drifting clocks through a recording or a live input, as CSV."""
    import syncloc

    start = partial(
        syncloc.track,
        file,
        **recording.shared_keywords(context),
        smooth=smooth,
        baud=baud,
        header=header,
        publish=publish,
    )
    show_tracking(start, tum, as_json, out, live)


def show_tracking(
    start: "Callable[..., TrackResult]",
    tum: str | None,
    as_json: bool,
    out: Path | None,
    live: str | None,
) -> None:
    """Print the rows of `track`, or of a stand-alone node, and then the summary."""
    # Rows are many small objects without cycles, so frequent collections only cost time.
    gc.set_threshold(50_000)
    from syncloc.cli.display import show_track_result
    from syncloc.outputs.live.live_map import serving
    from syncloc.tracking.output import tum_line

    if tum is not None and as_json:
        raise InputError("--tum and --json both print to standard output; give one of them")

    output = data_output()

    def print_tum(row: "TrackRow") -> None:
        if row.id == tum and row.position:
            print(tum_line(row), file=output, flush=True)

    with serving(live) as live_map:
        if tum is not None:
            result = start(live=live_map, out=out, on_row=print_tum, csv=None)
        elif as_json:
            # Rows that go nowhere would be kept in memory.
            result = start(live=live_map, out=out, on_row=lambda row: None, csv=None)
        else:
            result = start(live=live_map, out=out, on_row=None, csv=output)
        with suppress(BrokenPipeError):
            if as_json:
                print(result.to_json(), file=output)
            output.flush()
        show_track_result(result, as_json, out)
    if tum is not None and not result.partial and all(node.id != tum for node in result.nodes):
        raise InputError(f"tum: there is no node {tum!r}")

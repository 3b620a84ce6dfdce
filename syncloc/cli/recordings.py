"""The commands that read a recording."""

import gc
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from protocol.errors import InputError
from protocol.stdio import data_output
from syncloc.cli import options

if TYPE_CHECKING:
    from coordinator.result import TrackResult, TrackRow

app = typer.Typer()

Recording = Annotated[
    str,
    Argument(
        metavar="FILE", help="Ranges, packets, exchanges or device output; - is standard input."
    ),
]
NodesFile = Annotated[
    str | None,
    Option(metavar="FILE", help="Anchors and known heights: id,x,y and maybe z, master, sigma."),
]
TruthFile = Annotated[str | None, Option(metavar="FILE", help="True positions, for scoring only.")]
Sigma = Annotated[
    float | None, Option(metavar="METRES", help="Noise of one measurement; estimated when absent.")
]
LinkSigma = Annotated[
    float | None,
    Option(
        metavar="METRES", help="A link's error that repeats do not average out; learnt when absent."
    ),
]
Area = Annotated[str | None, Option(metavar="X0,Y0,X1,Y1", help="Where the agents are, in metres.")]
OffsetSigma = Annotated[
    float | None, Option(metavar="SECONDS", help="How far clocks are from the reference.")
]
SkewSigma = Annotated[
    float | None,
    Option(metavar="PPM", help="How far clock rates differ; 30 when absent, 0 for known rates."),
]
Tick = Annotated[
    str | None, Option(metavar="dw1000|SECONDS", help="Stamps are counts of this length.")
]
Wrap = Annotated[
    int | None, Option(metavar="BITS", help="The width of the counters; 40 with dw1000.")
]
Interval = Annotated[
    float | None, Option(metavar="SECONDS", help="The time between reports that carry none.")
]
Speed = Annotated[
    float | None, Option(metavar="M_PER_S", help="The signal's speed, if it is not that of light.")
]
Calibrate = Annotated[bool, Option("--calibrate", help="Estimate antenna delay.")]
Smooth = Annotated[
    bool, Option("--smooth", help="Also use later rows of a saved file for each position.")
]
Relative = Annotated[
    bool, Option("--relative", help="Make a map from the ranges alone, without anchors.")
]
Columns = Annotated[
    list[str] | None,
    Option(metavar="NAME=HEADER,…", help="Other column names, as in range=Distance,from=Tag."),
]
Assignments = Annotated[
    list[str] | None,
    Option(
        "--set", metavar="options.KEY=VALUE", help="An option of the algorithm; may be repeated."
    ),
]
LiveRecording = Annotated[
    str,
    Argument(
        metavar="FILE",
        help="As for solve; or a serial port, udp://HOST:PORT, tcp://HOST:PORT, mqtt://HOST/TOPIC.",
    ),
]
Baud = Annotated[int | None, Option(help="A serial port's rate; 115200 when absent.")]
Header = Annotated[
    str | None,
    Option(metavar="LINE", help="For a live input that sends no header, as in from,to,range."),
]
Publish = Annotated[
    str | None,
    Option(metavar="mqtt://HOST/PREFIX", help="Send each row as JSON to the topic PREFIX/ID."),
]
Tum = Annotated[
    str | None,
    Option(metavar="ID", help="Print this node's path as a TUM trajectory, in place of the CSV."),
]


@app.command()
def solve(
    file: Recording,
    nodes: NodesFile = None,
    algorithm: options.Algorithm = None,
    engine: options.Engine = "simulation",
    rounds: options.Rounds = None,
    seed: options.Seed = None,
    sigma: Sigma = None,
    link_sigma: LinkSigma = None,
    area: Area = None,
    offset_sigma: OffsetSigma = None,
    skew_sigma: SkewSigma = None,
    tick: Tick = None,
    wrap: Wrap = None,
    interval: Interval = None,
    speed: Speed = None,
    calibrate: Calibrate = False,
    relative: Relative = False,
    truth: TruthFile = None,
    columns: Columns = None,
    assignments: Assignments = None,
    out: options.Out = None,
    as_json: options.AsJson = False,
) -> None:
    """Find the positions and clocks of a static network from a recording."""
    import syncloc
    from syncloc.cli.display import live_progress, show_result
    from syncloc.inputs.recordings.options import parse_area
    from syncloc.inputs.tables.header import parse_renames

    with live_progress() as on_progress:
        result = syncloc.solve(
            file,
            nodes,
            algorithm=algorithm,
            engine=engine,
            rounds=rounds,
            seed=seed,
            sigma=sigma,
            link_sigma=link_sigma,
            area=parse_area(area),
            offset_sigma=offset_sigma,
            skew_sigma=skew_sigma,
            tick=tick,
            wrap=wrap,
            interval=interval,
            speed=speed,
            calibrate=calibrate,
            relative=relative,
            truth=truth,
            columns=parse_renames(columns or []),
            overrides=options.overrides_of(assignments),
            out=out,
            on_progress=on_progress,
        )
    show_result(result, as_json, out, nodes=True)


@app.command()
def track(
    file: LiveRecording,
    nodes: NodesFile = None,
    sigma: Sigma = None,
    link_sigma: LinkSigma = None,
    area: Area = None,
    offset_sigma: OffsetSigma = None,
    skew_sigma: SkewSigma = None,
    tick: Tick = None,
    wrap: Wrap = None,
    interval: Interval = None,
    speed: Speed = None,
    calibrate: Calibrate = False,
    smooth: Smooth = False,
    truth: TruthFile = None,
    columns: Columns = None,
    baud: Baud = None,
    header: Header = None,
    publish: Publish = None,
    live: options.Live = None,
    tum: Tum = None,
    out: options.Out = None,
    as_json: options.AsJson = False,
) -> None:
    """Follow moving nodes and drifting clocks through a recording or a live input, as CSV."""
    import syncloc
    from syncloc.inputs.recordings.options import parse_area
    from syncloc.inputs.tables.header import parse_renames

    start = partial(
        syncloc.track,
        file,
        nodes,
        sigma=sigma,
        link_sigma=link_sigma,
        area=parse_area(area),
        offset_sigma=offset_sigma,
        skew_sigma=skew_sigma,
        tick=tick,
        wrap=wrap,
        interval=interval,
        speed=speed,
        calibrate=calibrate,
        smooth=smooth,
        truth=truth,
        columns=parse_renames(columns or []),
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

    def on_row(row: "TrackRow") -> None:
        if row.id == tum and row.position:
            print(tum_line(row), file=output, flush=True)

    with serving(live) as live_map:
        result = start(
            live=live_map,
            out=out,
            on_row=None if tum is None and not as_json else on_row,
            csv=None if as_json or tum is not None else output,
        )
        with suppress(BrokenPipeError):
            print(result.to_json() + "\n" if as_json else "", end="", file=output, flush=True)
        show_track_result(result, as_json, out)
    if tum is not None and not result.partial and all(node.id != tum for node in result.nodes):
        raise InputError(f"tum: there is no node {tum!r}")

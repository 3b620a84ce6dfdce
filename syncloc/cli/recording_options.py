"""The options of the commands that read measurements: `solve`, `track` and `node --source`."""

from typing import Annotated, Any

from typer import Argument, Context, Option

File = Annotated[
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
FileOrStream = Annotated[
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

# All three commands have these, and pass them on under the same names.
_SHARED = (
    *("nodes", "truth", "sigma", "link_sigma", "offset_sigma", "skew_sigma"),
    *("tick", "wrap", "interval", "speed", "calibrate"),
)


def shared_keywords(context: Context) -> dict[str, Any]:
    """The options that all three commands have, as `syncloc.solve` and `track` take them."""
    from syncloc.inputs.recordings.options import parse_area
    from syncloc.inputs.tables.header import parse_renames

    given = context.params
    keywords = {name: given[name] for name in _SHARED}
    keywords["area"] = parse_area(given["area"])
    keywords["columns"] = parse_renames(given["columns"] or [])
    return keywords

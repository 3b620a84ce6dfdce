"""`syncloc node`: one of a coordinator's testbed, or a stand-alone one with its own radio."""

from collections.abc import Collection
from functools import partial
from typing import Annotated

import typer
from typer import Option

from protocol.addresses import DEFAULT_TIMEOUT_S
from protocol.errors import InputError
from syncloc.cli import options, recordings
from syncloc.cli.testbed import MAX_WAIT_S, Insecure, Keys

app = typer.Typer()
OWN_PROCESS = object()  # the commands run as the program, not inside another one
OF_BOTH = {"id_", "keys", "insecure", "bind", "prints"}
OF_A_TESTBED = {"coordinator", "advertise", "timeout", "trust"}
TESTBED = "With a coordinator"


@app.command()
def node(
    context: typer.Context,
    id_: Annotated[
        str, Option("--id", metavar="ID", help="Its name in the scenario, or in the measurements.")
    ],
    source: Annotated[
        str | None,
        Option(metavar="INPUT", help="Run stand-alone on this radio: any live input of track."),
    ] = None,
    peers: Annotated[
        list[str] | None, Option(metavar="HOST:PORT,…", help="Other stand-alone nodes.")
    ] = None,
    group: Annotated[
        str | None, Option(metavar="ADDRESS", help="A multicast group in which to meet them.")
    ] = None,
    bind: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="For UDP. By default port 7448, or facing the coordinator."),
    ] = None,
    keys: Keys = None,
    insecure: Insecure = False,
    coordinator: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="HOST:PORT or [IPv6]:PORT.", rich_help_panel=TESTBED),
    ] = None,
    advertise: Annotated[
        str | None,
        Option(
            metavar="ADDRESS",
            help="Where neighbours reach it, if that differs.",
            rich_help_panel=TESTBED,
        ),
    ] = None,
    timeout: Annotated[
        float,
        Option(
            metavar="SECONDS",
            min=0.1,
            max=MAX_WAIT_S,
            help="Wait this long for a word.",
            rich_help_panel=TESTBED,
        ),
    ] = DEFAULT_TIMEOUT_S,
    trust: Annotated[
        list[str] | None,
        Option(
            metavar="FILE",
            help="An estimator file that the coordinator may have it run.",
            rich_help_panel=TESTBED,
        ),
    ] = None,
    prints: Annotated[
        bool,
        Option(
            "--print",
            help="Print this node's estimates, as the rows of `track`.",
            rich_help_panel=TESTBED,
        ),
    ] = False,
    nodes: recordings.NodesFile = None,
    sigma: recordings.Sigma = None,
    link_sigma: recordings.LinkSigma = None,
    area: recordings.Area = None,
    offset_sigma: recordings.OffsetSigma = None,
    skew_sigma: recordings.SkewSigma = None,
    tick: recordings.Tick = None,
    wrap: recordings.Wrap = None,
    interval: recordings.Interval = None,
    speed: recordings.Speed = None,
    calibrate: recordings.Calibrate = False,
    truth: recordings.TruthFile = None,
    columns: recordings.Columns = None,
    baud: recordings.Baud = None,
    header: recordings.Header = None,
    publish: recordings.Publish = None,
    live: options.Live = None,
    tum: recordings.Tum = None,
    out: options.Out = None,
    as_json: options.AsJson = False,
) -> None:
    """Run one node: stand-alone on its own radio, or in a coordinator's testbed."""
    if coordinator is not None:
        _refuse(context, context.params.keys() - OF_BOTH - OF_A_TESTBED, "without --coordinator")
        from node.process import standalone

        join = standalone.replace_process if context.obj is OWN_PROCESS else standalone.run
        addresses = coordinator, str(keys) if keys else None, bind, advertise
        join(standalone.Options(id_, *addresses, insecure, timeout, trust or [], prints))
        return
    if source is None:
        raise InputError("give --source for a stand-alone node, or --coordinator to join a testbed")
    _refuse(context, OF_A_TESTBED, "with --coordinator")
    from syncloc.inputs.recordings.options import parse_area
    from syncloc.inputs.tables.header import parse_renames
    from syncloc.standalone.network import Addresses
    from syncloc.standalone.run import run_node

    named = [peer for text in peers or () for peer in text.split(",") if peer.strip()]
    start = partial(
        run_node,
        id_,
        source,
        Addresses(bind, named, group),
        keys,
        insecure,
        nodes=nodes,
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
        truth=truth,
        columns=parse_renames(columns or []),
        baud=baud,
        header=header,
        publish=publish,
    )
    recordings.show_tracking(start, tum, as_json, out, live)


def _refuse(context: typer.Context, names: Collection[str], kind: str) -> None:
    for parameter in context.command.params:
        origin = context.get_parameter_source(parameter.name or "")
        if parameter.name in names and origin and origin.name == "COMMANDLINE":
            raise InputError(f"{parameter.opts[0]} is for a node {kind}")

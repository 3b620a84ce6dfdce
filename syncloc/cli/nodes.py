"""`syncloc node`: one of a coordinator's testbed, or a stand-alone one with its own radio."""

from collections.abc import Collection
from functools import partial
from typing import Annotated

import typer
from typer import Option

from protocol.addresses import DEFAULT_TIMEOUT_S
from protocol.errors import InputError
from syncloc.cli import options
from syncloc.cli import recording_options as recording
from syncloc.cli.recordings import show_tracking

app = typer.Typer()
OWN_PROCESS = object()  # the context's `obj` when no other program has called the command
COMMON_OPTIONS = {"id_", "keys", "insecure", "bind", "prints"}
TESTBED_OPTIONS = {"coordinator", "advertise", "timeout", "trust"}
TESTBED_PANEL = "With a coordinator"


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
    keys: options.Keys = None,
    insecure: options.Insecure = False,
    coordinator: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="HOST:PORT or [IPv6]:PORT.", rich_help_panel=TESTBED_PANEL),
    ] = None,
    advertise: Annotated[
        str | None,
        Option(
            metavar="ADDRESS",
            help="Where neighbours reach it, if that differs.",
            rich_help_panel=TESTBED_PANEL,
        ),
    ] = None,
    timeout: Annotated[
        float,
        Option(
            metavar="SECONDS",
            min=0.1,
            max=options.MAX_WAIT_S,
            help="Wait this long for a word.",
            rich_help_panel=TESTBED_PANEL,
        ),
    ] = DEFAULT_TIMEOUT_S,
    trust: Annotated[
        list[str] | None,
        Option(
            metavar="FILE",
            help="An estimator file that the coordinator may have it run.",
            rich_help_panel=TESTBED_PANEL,
        ),
    ] = None,
    prints: Annotated[
        bool,
        Option(
            "--print",
            help="Print this node's estimates, as the rows of `track`.",
            rich_help_panel=TESTBED_PANEL,
        ),
    ] = False,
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
    """Run one node: stand-alone on its own radio, or in a coordinator's testbed."""
    if coordinator is not None:
        stand_alone_options = context.params.keys() - COMMON_OPTIONS - TESTBED_OPTIONS
        _refuse(context, stand_alone_options, "without --coordinator")
        from node.process import command

        join = command.replace_process if context.obj is OWN_PROCESS else command.run
        addresses = coordinator, str(keys) if keys else None, bind, advertise
        join(command.Options(id_, *addresses, insecure, timeout, trust or [], prints))
        return
    if source is None:
        raise InputError("give --source for a stand-alone node, or --coordinator to join a testbed")
    _refuse(context, TESTBED_OPTIONS, "with --coordinator")
    from syncloc.standalone.network import Addresses
    from syncloc.standalone.run import run_node

    peer_addresses = [peer for text in peers or () for peer in text.split(",") if peer.strip()]
    start = partial(
        run_node,
        id_,
        source,
        Addresses(bind, peer_addresses, group),
        keys,
        insecure,
        **recording.shared_keywords(context),
        baud=baud,
        header=header,
        publish=publish,
    )
    show_tracking(start, tum, as_json, out, live)


def _refuse(context: typer.Context, names: Collection[str], kind: str) -> None:
    for parameter in context.command.params:
        origin = context.get_parameter_source(parameter.name or "")
        if parameter.name in names and origin and origin.name == "COMMANDLINE":
            raise InputError(f"{parameter.opts[0]} is for a node {kind}")

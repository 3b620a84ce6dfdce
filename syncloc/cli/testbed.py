"""Commands that start a network, or its coordinator."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from node.console.stdio import data_output
from node.console.terminal import printable
from protocol.addresses import DEFAULT_PORT, LOOPBACK
from syncloc.cli import options

app = typer.Typer()


@app.command()
def run(
    scenario: options.ScenarioName,
    algorithm: options.Algorithm = None,
    engine: options.Engine = "processes",
    rounds: options.Rounds = None,
    duration: options.Duration = None,
    seed: options.Seed = None,
    assignments: options.Assignments = None,
    out: options.Out = None,
    as_json: options.AsJson = False,
    live: options.Live = None,
) -> None:
    """Start a network, as one process per node by default, and score it."""
    import syncloc
    from syncloc.cli.display import live_progress, show_result
    from syncloc.outputs.live.live_map import serving

    with serving(live) as live_map:
        with live_progress() as on_progress:
            result = syncloc.run(
                scenario,
                algorithm=algorithm,
                engine=engine,
                rounds=rounds,
                seed=seed,
                overrides=options.overrides_of(assignments),
                out=out,
                on_progress=on_progress,
                duration=duration,
                live=live_map,
            )
        show_result(result, as_json, out)


@app.command()
def coordinator(
    scenario: options.ScenarioName,
    bind: Annotated[
        str, Option(metavar="ADDRESS", help="Where to listen, as HOST:PORT or [IPv6]:PORT.")
    ] = f"{LOOPBACK}:{DEFAULT_PORT}",
    keys: options.Keys = None,
    insecure: options.Insecure = False,
    wait: Annotated[
        float,
        Option(
            metavar="SECONDS",
            min=0.1,
            max=options.MAX_WAIT_S,
            help="Then start with those present.",
        ),
    ] = 600,
    algorithm: options.Algorithm = None,
    rounds: options.Rounds = None,
    duration: options.Duration = None,
    seed: options.Seed = None,
    assignments: options.Assignments = None,
    out: options.Out = None,
    as_json: options.AsJson = False,
    live: options.Live = None,
) -> None:
    """Run the coordinator alone, for nodes that are started elsewhere or already run."""
    from coordinator.engines.processes.remote import run_remotely
    from syncloc._run import resolve, run_continuous, run_finite
    from syncloc.cli.display import live_progress, show_result
    from syncloc.outputs.live.live_map import serving

    overrides = options.overrides_of(assignments)
    resolved = resolve(scenario, algorithm, rounds, seed, overrides, duration)

    def announce(line: str) -> None:
        print(printable(line), file=sys.stderr, flush=True)

    runner = partial(
        run_remotely, bind=bind, key_path=keys, insecure=insecure, wait_s=wait, announce=announce
    )
    start = partial(run_continuous, resume=True) if resolved.continuous else run_finite
    with serving(live) as live_map:
        with live_progress() as on_progress:
            result = start(resolved, out, runner, "processes", on_progress, live=live_map)
        show_result(result, as_json, out)


@app.command()
def compose(
    scenario: options.ScenarioName,
    algorithm: options.Algorithm = None,
    rounds: options.Rounds = None,
    duration: options.Duration = None,
    seed: options.Seed = None,
    assignments: options.Assignments = None,
    live: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="Publish a live map at this port of the host's loopback."),
    ] = None,
) -> None:
    """Print a compose file with one container per node."""
    from coordinator.engines.processes.compose_file import compose_file
    from coordinator.scenarios.continuous import build_continuous
    from coordinator.scenarios.finite import build_network
    from syncloc._run import resolve
    from syncloc.outputs.live.live_map import live_address

    overrides = options.overrides_of(assignments)
    resolved = resolve(scenario, algorithm, rounds, seed, overrides, duration)
    network = build_continuous(resolved) if resolved.continuous else build_network(resolved)
    address = None if live is None else live_address(live)
    text = compose_file(resolved, network, address.port if address else None)
    print(text, end="", file=data_output())
    if address and address.host not in (LOOPBACK, "localhost"):
        print(f"warning: the map is published on {LOOPBACK}, not {address.host}", file=sys.stderr)


@app.command()
def keygen(
    folder: Annotated[Path, Argument(help="Where to put the two key files.")] = Path("keys"),
) -> None:
    """Make keys for a testbed that spans hosts."""
    from protocol.keys import COORDINATOR_FILE, NODE_FILE, write_keys

    write_keys(folder)
    print(f"{folder / COORDINATOR_FILE} stays with the coordinator")
    print(f"{folder / NODE_FILE} goes to every node's host")

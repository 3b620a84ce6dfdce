"""`syncloc node --coordinator`, in a process without the command line's libraries."""

import json
import os
import sys
from pathlib import Path
from typing import NamedTuple

from node.console.exits import exit_cleanly
from node.process.footprint import spare_openssl


class Options(NamedTuple):
    id: str
    coordinator: str
    key_path: str | None
    bind: str | None
    advertise: str | None
    insecure: bool
    timeout_s: float
    trusted: list[str]
    prints: bool = False


def replace_process(options: Options) -> None:
    """Start Python afresh, since those libraries would make a node a quarter larger."""
    # Only POSIX can replace a process in place.
    if os.name == "posix":
        os.execv(sys.executable, [sys.executable, "-P", "-m", __name__, json.dumps(options)])
    run(options)


def run(options: Options) -> None:
    from node.process.lifecycle import run_node
    from protocol.keys import read_keys

    run_node(
        options.id,
        options.coordinator,
        read_keys(Path(options.key_path), "node") if options.key_path else None,
        bind=options.bind,
        advertise=options.advertise,
        insecure=options.insecure,
        timeout_s=options.timeout_s,
        trusted=options.trusted,
        prints=options.prints,
    )


if __name__ == "__main__":
    spare_openssl()
    exit_cleanly(lambda: run(Options(*json.loads(sys.argv[1]))))

"""The `syncloc` command. Commands import their work only when they run, to start fast."""

import os
import sys
from typing import Annotated

import typer

from node.console.exits import exit_cleanly
from protocol.release import VERSION
from syncloc.cli import catalogue, nodes, recordings, report, studies, testbed

app = typer.Typer(
    help="Tell every node of a wireless network what time it is and where it is.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for module in (testbed, nodes, recordings, studies, report, catalogue):
    app.add_typer(module.app)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"syncloc {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def _restart_in_utf8_if_needed() -> None:
    """In the C locale Python can neither decode other arguments than ASCII nor open such paths."""
    in_c_locale = sys.getfilesystemencoding() == "ascii" and os.environ.get("PYTHONUTF8") != "1"
    if in_c_locale and not "".join(sys.argv).isascii():
        os.execve(
            sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | {"PYTHONUTF8": "1"}
        )


def main() -> None:
    _restart_in_utf8_if_needed()
    # Our matrices are small, so threads in BLAS only cost time and memory.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    exit_cleanly(lambda: app(prog_name="syncloc", obj=nodes.OWN_PROCESS))

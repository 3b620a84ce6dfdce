"""How every syncloc program ends: with a status and one line, never a traceback."""

import os
import signal
import sys
from collections.abc import Callable

from node.console.stdio import guard_streams
from node.console.terminal import printable
from protocol.errors import InputError, RunError

# Besides Ctrl-C: `kill` and `docker stop`, a closed terminal, and Ctrl-Break on Windows
STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
]


def exit_cleanly(program: Callable[[], object]) -> None:
    """Exit 2 for bad input, 1 for any other failure, and 130 when interrupted."""
    guard_streams()
    for number in STOP_SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, _interrupt)
    try:
        try:
            program()
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        if os.environ.get("SYNCLOC_TRACEBACK"):
            raise
        if not isinstance(error, BrokenPipeError):
            print(f"syncloc: {printable(_message(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


def _interrupt(*_: object) -> None:
    """Act as Ctrl-C. A terminal and its shell each send SIGHUP, so a second one is ignored."""
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    raise KeyboardInterrupt


def _message(error: Exception) -> str:
    if isinstance(error, InputError | RunError):
        return str(error)
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return f"{type(error).__name__}: {error} (SYNCLOC_TRACEBACK=1 shows where)"

"""Ctrl-C and SIGTERM as a request, so that they never cut into a period, or into storing a run."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from node.console.exits import STOP_SIGNALS

_SIGNALS = [signal.SIGINT, *STOP_SIGNALS]


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """The first signal sets the event, and a second Ctrl-C raises as usual."""
    requested = threading.Event()

    def request(number: int, _: object) -> None:
        if requested.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        requested.set()

    # Only the main thread may handle signals. One that is ignored, as under nohup, stays so.
    main = threading.current_thread() is threading.main_thread()
    handled = [it for it in _SIGNALS if main and signal.getsignal(it) not in (signal.SIG_IGN, None)]
    before = {number: signal.signal(number, request) for number in handled}
    try:
        yield requested
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)

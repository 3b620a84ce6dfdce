"""A live map from the opening of its port until Ctrl-C."""

import ipaddress
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from protocol.addresses import LOOPBACK, Address, bind_address, parse_address
from protocol.errors import InputError

DEFAULT_PORT = 7448


def live_address(text: str) -> Address:
    """HOST:PORT, or either alone."""
    if not isinstance(text, str):
        raise InputError(f'live: must be an address such as "{LOOPBACK}:{DEFAULT_PORT}"')
    if (port := text.removeprefix(":")).isdigit():
        text = f"{LOOPBACK}:{port}"
    try:
        return parse_address(text, DEFAULT_PORT)
    except InputError as error:
        raise InputError(f"live: {error}") from None


class LiveMap:
    """It serves whatever a source gives to `feed`."""

    def __init__(self, where: str) -> None:
        # Here, so that a run without a map does not load Starlette and uvicorn.
        from syncloc.outputs.live.access import Access
        from syncloc.outputs.live.feed import Feed
        from syncloc.outputs.live.routes import Routes
        from syncloc.outputs.live.server import Server, listen

        given = live_address(where)
        bound = bind_address(str(given), DEFAULT_PORT)
        access = Access(bound, given.host)
        self.feed = Feed()
        self.stays = False  # on show once the work is over. A source sets it at its natural end
        routes = Routes(self.feed, access)
        listener = listen(bound)
        self._server = Server(listener, routes)
        host = given.host
        if ipaddress.ip_address(bound.host).is_unspecified:
            host = "::1" if ":" in bound.host else LOOPBACK
        self.url = f"http://{Address(host, listener.getsockname()[1])}/?token={access.token}"

    def close(self) -> None:
        self._server.close()


@contextmanager
def serving(live: "str | LiveMap | None") -> Iterator[LiveMap | None]:
    """A map at this address, if any. One that is open already is left to whoever opened it."""
    if live is None or isinstance(live, LiveMap):
        yield live
        return
    with closing(LiveMap(live)) as live_map:
        print(f"live map: {live_map.url}", file=sys.stderr, flush=True)
        yield live_map
        # No other thread would ever hear of Ctrl-C.
        if live_map.stays and threading.current_thread() is threading.main_thread():
            sys.stdout.flush()
            with suppress(KeyboardInterrupt):
                print("the map stays on show until Ctrl-C", file=sys.stderr, flush=True)
                while True:
                    time.sleep(1)

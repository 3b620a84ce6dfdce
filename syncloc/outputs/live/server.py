"""uvicorn on a thread of its own, with limits on connections that it does not have itself."""

import asyncio
import errno
import os
import socket
import threading

import uvicorn
from uvicorn.protocols.http.h11_impl import H11Protocol

from protocol.addresses import Address
from protocol.errors import InputError
from syncloc.outputs.live.routes import MAX_HEADER_BYTES, Routes

MAX_CONNECTIONS = 96
STALL_S = 10.0  # to send a request, or to make room for more of the answer
SEND_BUFFER_BYTES = 2**16  # the kernel's own choice, of megabytes, would keep a slow reader behind
CLOSING_S = 0.3  # for a stream to send the last state, once the server is closing
_POLICY = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
_HEADERS = [
    ("content-security-policy", _POLICY),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "no-referrer"),
    ("cache-control", "no-store"),
    ("connection", "close"),  # so that no connection idles between requests
]


def listen(address: Address) -> socket.socket:
    """`address` is numeric."""
    try:
        listener = socket.create_server(address, family=address.family)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        if error.errno == errno.EADDRINUSE:
            cause = "the port is taken; choose another, or 0 for any free one"
        raise InputError(f"live: cannot serve the map at {address}: {cause}") from None
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER_BYTES)
    return listener


class Server:
    def __init__(self, listener: socket.socket, routes: Routes) -> None:
        config = uvicorn.Config(
            routes,
            interface="asgi3",
            http=_Connection,
            ws="none",
            lifespan="off",
            loop="asyncio",
            headers=_HEADERS,
            h11_max_incomplete_event_size=MAX_HEADER_BYTES,
            proxy_headers=False,
            server_header=False,
            log_config=None,
            log_level="error",
        )
        self._listener, self._routes = listener, routes
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(target=self._server.run, args=([listener],), daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._routes.closing = self._server.should_exit = True
        self._thread.join(STALL_S)
        self._listener.close()


class _Connection(H11Protocol):
    """Closing a connection would wait for its buffer to drain, so a stalled one is aborted."""

    _stall_timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._request_timer = self.loop.call_later(STALL_S, self._abort_unless_answered)
        transport.set_write_buffer_limits(0)  # any byte that waits counts towards a stall
        if len(self.connections) > MAX_CONNECTIONS:
            transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._request_timer.cancel()
        self._cancel_stall_timer()
        super().connection_lost(exc)

    def pause_writing(self) -> None:
        super().pause_writing()
        self._stall_timer = self.loop.call_later(STALL_S, self.transport.abort)

    def resume_writing(self) -> None:
        super().resume_writing()
        self._cancel_stall_timer()

    def shutdown(self) -> None:
        super().shutdown()
        self.loop.call_later(CLOSING_S, self.transport.abort)

    def _abort_unless_answered(self) -> None:
        if not (self.cycle and self.cycle.response_started):
            self.transport.abort()

    def _cancel_stall_timer(self) -> None:
        if self._stall_timer:
            self._stall_timer.cancel()

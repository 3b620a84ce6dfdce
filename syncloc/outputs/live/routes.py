"""The live map's HTTP routes."""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from importlib import resources
from pathlib import PurePath

from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from protocol.errors import InputError, RunError
from syncloc.outputs.live.access import Access, RateLimit, Refusal
from syncloc.outputs.live.feed import Feed

MAX_STREAMS = 32
MAX_HEADER_BYTES, MAX_BODY_BYTES = 2**15, 2**12
REQUESTS_PER_S, CHANGES_PER_S = 100, 10
POLL_S = 0.025  # a stream looks for a new state this often
KEEP_ALIVE_S = 1.0  # without one, it sends a comment, so that a page can tell a dead connection
CHUNK_BYTES = 2**16  # written at a time, so that a stalled reader's buffer holds no whole state
_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


class Routes:
    """The ASGI application."""

    def __init__(self, feed: Feed, access: Access) -> None:
        self.closing = False  # streams send the last state, and end
        self._feed, self._access = feed, access
        self._requests = RateLimit(REQUESTS_PER_S, "requests")
        self._changes = RateLimit(CHANGES_PER_S, "changes")
        self._streams = 0
        folder = resources.files("syncloc.outputs.live") / "page"
        files = [it for it in folder.iterdir() if PurePath(it.name).suffix in _MEDIA_TYPES]
        self._files = {file.name: file.read_bytes() for file in files}
        routes = [
            Route("/", self._page),
            Route("/static/{name}", self._static),
            Route("/api/state", self._state),
            Route("/api/history", self._history),
            Route("/api/events", self._events),
            Route("/api/faults", self._faults, methods=["POST"]),
        ]
        self._app = Starlette(routes=routes, exception_handlers={Refusal: _refuse})

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope)
        app: Callable[[Scope, Receive, Send], Awaitable[None]] = self._app
        try:
            _check_size(scope)
            self._access.check_source(request)
            if not scope["path"].startswith("/static/"):  # those files hold nothing of the run
                self._access.check_reader(request)
            self._requests.take()
        except Refusal as refusal:
            app = await _refuse(request, refusal)
        await app(scope, receive, send)

    async def _page(self, request: Request) -> Response:
        return self._file("index.html")

    async def _static(self, request: Request) -> Response:
        return self._file(request.path_params["name"])

    def _file(self, name: str) -> Response:
        if name not in self._files:
            raise Refusal(404, "no such file")
        return Response(self._files[name], media_type=_MEDIA_TYPES[PurePath(name).suffix])

    async def _state(self, request: Request) -> Response:
        return Response(self._feed.state(), media_type="application/json")

    async def _history(self, request: Request) -> Response:
        return Response(self._feed.history(), media_type="application/json")

    async def _events(self, request: Request) -> Response:
        if self._streams >= MAX_STREAMS:
            raise Refusal(503, f"the map already has its limit of {MAX_STREAMS} viewers")
        if request.method == "HEAD":
            return Response(media_type="text/event-stream")
        self._streams += 1
        return _EventStream(self._states(request), self._release)

    def _release(self) -> None:
        self._streams -= 1

    async def _states(self, request: Request) -> AsyncIterator[bytes]:
        """A reader that is slow holds up only this loop, which then goes on with the newest."""
        sent, sent_s = b"", 0.0
        while not await request.is_disconnected():
            last = self.closing  # read first, so that the final state is not missed
            state = self._feed.state()
            if state is not sent:
                sent, sent_s = state, time.monotonic()
                for chunk in _event_chunks(state):
                    yield chunk
            elif time.monotonic() > sent_s + KEEP_ALIVE_S:
                sent_s = time.monotonic()
                yield b":\n\n"
            if last:
                return
            await asyncio.sleep(POLL_S)

    async def _faults(self, request: Request) -> Response:
        self._access.check_token(request)
        self._changes.take()
        try:
            self._feed.change(await _json_of(request))
        except InputError as error:
            raise Refusal(400, str(error)) from None
        except RunError as error:
            raise Refusal(409, str(error)) from None
        return JSONResponse({"accepted": True}, 202)


class _EventStream(StreamingResponse):
    def __init__(self, content: AsyncIterator[bytes], on_end: Callable[[], None]) -> None:
        super().__init__(content, media_type="text/event-stream")
        self._on_end = on_end

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await self.stream_response(send)
        finally:
            self._on_end()


def _event_chunks(state: bytes) -> Iterator[bytes]:
    """One server-sent event, without a copy of the whole state for each reader."""
    for at in range(0, len(state), CHUNK_BYTES):
        start = b"data: " if at == 0 else b""
        end = b"\n\n" if at + CHUNK_BYTES >= len(state) else b""
        yield start + state[at : at + CHUNK_BYTES] + end


def _check_size(scope: Scope) -> None:
    """uvicorn limits only the headers that do not arrive in one piece."""
    size = len(scope["path"]) + len(scope["query_string"])
    if size + sum(len(name) + len(value) for name, value in scope["headers"]) > MAX_HEADER_BYTES:
        raise Refusal(431, f"the headers are over the limit of {MAX_HEADER_BYTES:,} bytes")


async def _json_of(request: Request) -> object:
    body = b""
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > MAX_BODY_BYTES:
                raise Refusal(413, f"the body is over the limit of {MAX_BODY_BYTES:,} bytes")
        return json.loads(body)
    except (ValueError, RecursionError, ClientDisconnect):
        raise Refusal(400, "the body is not JSON") from None


async def _refuse(request: Request, refusal: Exception) -> Response:
    assert isinstance(refusal, Refusal)
    body = json.dumps({"error": str(refusal)})  # in ASCII, since it may quote a broken surrogate
    return Response(body, refusal.status, media_type="application/json")

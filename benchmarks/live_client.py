"""Shared by tests and benchmarks: a command that serves a live map, and Chromium to look at it."""

import http.client
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import parse_qs, urlsplit

if TYPE_CHECKING:
    from playwright.sync_api import Browser, Page

T = TypeVar("T")
WAIT_S = 90  # only a failure takes this long, even on a busy machine
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


def until(probe: Callable[[], T | None], what: str = "a condition") -> T:
    """The first value of `probe` that is true."""
    give_up_s = time.monotonic() + WAIT_S
    while not (value := probe()):
        assert time.monotonic() < give_up_s, f"waited in vain for {what}"
        time.sleep(0.05)
    return value


class Client:
    """Of the map at a printed address."""

    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        self.url, self.address = url, (parts.hostname or "", parts.port or 0)
        self.token = parse_qs(parts.query)["token"][0]

    def request(self, path: str, body: str | None = None, **headers: str) -> tuple[int, bytes]:
        """The status and the body."""
        with closing(http.client.HTTPConnection(*self.address, timeout=WAIT_S)) as connection:
            headers = {name.replace("_", "-"): value for name, value in headers.items()}
            connection.request("GET" if body is None else "POST", path, body, headers)
            response = connection.getresponse()
            return response.status, response.read()

    def state(self) -> Any:
        return json.loads(self.request(f"/api/state?token={self.token}")[1])

    def node(self, id_: str) -> Any:
        """Its result and its details in one, or an empty dict."""
        state = self.state()
        pairs = zip(state["nodes"], state["details"], strict=True)
        return next((node | detail for node, detail in pairs if node["id"] == id_), {})

    def change(self, **keys: object) -> tuple[int, bytes]:
        return self.request("/api/faults", json.dumps(keys), Authorization=f"Bearer {self.token}")

    def stalled(self) -> socket.socket:
        """A socket that has asked for the events, and reads nothing."""
        reader = socket.socket()
        reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        reader.settimeout(WAIT_S)
        reader.connect(self.address)
        reader.sendall(b"GET /api/events HTTP/1.1\r\nHost: localhost\r\n\r\n")
        return reader


class Command(Client):
    """`syncloc` with these arguments, from when it has printed its map's address."""

    def __init__(
        self, *arguments: object, live: object = 0, stdin: int = subprocess.DEVNULL
    ) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self._out, self._err = (Path(self._folder.name, name) for name in ("out", "err"))
        command = [sys.executable, "-m", "syncloc", *map(str, arguments), f"--live={live}"]
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = subprocess.Popen(command, stdin=stdin, stdout=out, stderr=err)
        try:
            super().__init__(self.await_line(r"live map: (\S+)\n")[1])
        except BaseException:
            self.close()
            raise

    def printed(self) -> str:
        return self._out.read_text()

    def await_line(self, pattern: str) -> re.Match[str]:
        def found() -> re.Match[str] | None:
            running, said = self.process.poll() is None, self._err.read_text()
            assert running or re.search(pattern, said), said
            return re.search(pattern, said)

        return until(found, pattern)

    def interrupt(self) -> int:
        """Ctrl-C. Returns the exit status."""
        self.process.send_signal(signal.SIGINT)
        status = self.process.wait(WAIT_S)
        assert "Traceback" not in self._err.read_text(), self._err.read_text()
        return status

    def close(self) -> None:
        """The nodes of `syncloc run` end with it."""
        self.process.kill()
        self.process.wait()
        self._folder.cleanup()


@contextmanager
def chromium() -> Iterator["Browser"]:
    """The system's own, under Playwright, which then needs to download no browser."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=CHROMIUM,
            chromium_sandbox=not hasattr(os, "geteuid") or os.geteuid() != 0,
            args=[
                "--disable-background-networking",
                "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            ],
        )
        with closing(browser):
            yield browser


def open_map(page: "Page", url: str) -> "Page":
    """The page then has its `MapView` as the global `view`."""
    page.set_default_timeout(1000 * WAIT_S)
    page.goto(url)
    page.evaluate("async () => { window.view = (await import('/static/main.js')).map; }")
    return page

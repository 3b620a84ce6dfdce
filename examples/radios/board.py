"""A made-up DWM1001 tag on a pseudo-terminal, to try the guide without a board (Linux, macOS).

python examples/radios/board.py /tmp/board
"""

import contextlib
import math
import os
import random
import select
import signal
import sys
import time
import tty
from collections.abc import Callable
from pathlib import Path

ANCHORS = {"0A1F": (0, 0, 2.4), "12C4": (12, 0, 2.6), "5B07": (12, 8, 2.2), "9D3E": (0, 8, 2.8)}
TAG_HEIGHT_M, NOISE_M, PERIOD_S = 1.0, 0.05, 0.1
PROMPT = b"dwm> "
BANNER = b"\r\nA made-up DWM1001\r\n Help: none\r\n\r\n"
NOT_A_REQUEST = b"\x40\x01\x01"  # the binary mode's answer to a stray byte


class Shell:
    """The module's two modes, as its maker's guide describes them."""

    def __init__(self) -> None:
        self.is_open = self.reporting = False
        self.typed = self.last = b""
        self._return_s = -math.inf

    def type(self, key: bytes, now_s: float) -> bytes:
        """Returns the answer."""
        if not self.is_open:
            self.is_open = key == b"\r" and now_s - self._return_s < 1
            self._return_s = now_s if key == b"\r" else -math.inf
            return BANNER + PROMPT if self.is_open else NOT_A_REQUEST
        if key != b"\r":
            self.typed += key
            return key
        self.last, self.typed = self.typed or self.last, b""
        self.reporting ^= self.last == b"lec"
        return b"\r\n" + PROMPT


def tag_m(time_s: float) -> tuple[float, float, float]:
    return 6 + 4 * math.cos(time_s / 5), 4 + 2.5 * math.sin(time_s / 5), TAG_HEIGHT_M


def report(place_m: tuple[float, ...], draw: random.Random) -> bytes:
    """Nobody has told these anchors where they are, so they say 0."""
    cells = [f"DIST,{len(ANCHORS)}"]
    for at, (id_, anchor_m) in enumerate(ANCHORS.items()):
        range_m = math.dist(place_m, anchor_m) + draw.gauss(0, NOISE_M)
        cells.append(f"AN{at},{id_},0.00,0.00,0.00,{range_m:.2f}")
    return ",".join(cells).encode() + b"\r\n"


def play(path: Path, shell: Shell, is_plugged: Callable[[], bool] = lambda: True) -> None:
    """`path` leads to the port for as long as the board is plugged in."""
    board, port = os.openpty()
    tty.setraw(port)
    os.set_blocking(board, False)
    path.symlink_to(os.ttyname(port))
    draw, start_s = random.Random(1), time.monotonic()
    next_s = start_s
    try:
        while is_plugged():
            typed = select.select([board], [], [], max(next_s - time.monotonic(), 0))[0]
            now_s, answer = time.monotonic(), b""
            if typed:
                answer = shell.type(os.read(board, 1), now_s)
            elif now_s >= next_s:
                next_s = now_s + PERIOD_S
                answer = report(tag_m(now_s - start_s), draw) * shell.reporting
            with contextlib.suppress(BlockingIOError):  # nobody is reading
                os.write(board, answer)
    finally:
        path.unlink()
        os.close(board)
        os.close(port)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt):
        play(Path(sys.argv[1]), Shell())

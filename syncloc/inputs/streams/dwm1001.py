"""When to write what to a serial port, so that a DWM1001 reports and no other device is upset.

The module starts in a binary mode. Two carriage returns within a second open its shell, and one
more is needed if it sleeps. There `lec` turns reports on or off, and a carriage return alone
repeats the last command. So an open shell gets them in pairs, which undo each other.
"""

import re
from collections.abc import Generator, Iterator

LISTEN_S = 1.2  # before the first write
ANSWER_S = 0.4  # so that three carriage returns fit in a second
BANNER_S = 2.0
RETRY_S = 12.0  # a tag that stands still may report only every 10 s
KEPT_BYTES = 32  # of what was heard, since a word may be split between two reads

_PROMPT = re.compile(rb"dwm>")
_REPORT = re.compile(rb"DIST,\d|\d\]=-?\d")
_TEXT = re.compile(rb"[ -~]{4}")  # the binary mode answers with three bytes, of which one prints

Step = tuple[bytes, float]  # what to write, and how long to wait after it


class ShellStarter:
    """Without I/O: give it what was read, and write what it returns."""

    def __init__(self, now_s: float) -> None:
        self._steps, self._next_s = self._run(), now_s + LISTEN_S
        self._tail = b""
        self._is_dwm1001 = self._printed_text = False
        self._prompted = self._reported = False  # since the last attempt began

    def step(self, data: bytes, now_s: float) -> bytes:
        heard = self._tail + data

        def is_new(pattern: re.Pattern[bytes]) -> bool:
            return any(it.end() > len(self._tail) for it in pattern.finditer(heard))

        self._prompted |= is_new(_PROMPT)
        self._reported |= is_new(_REPORT)
        self._is_dwm1001 |= self._prompted or self._reported
        self._printed_text |= bool(_TEXT.search(heard))
        self._tail = heard[-KEPT_BYTES:]
        if now_s < self._next_s:
            return b""
        command, wait_s = next(self._steps)
        self._next_s = now_s + wait_s
        return command

    def _run(self) -> Iterator[Step]:
        turned_on = False  # for certain; a tag that hears no anchors is silent even so
        while True:
            turned_on |= self._reported
            may_write = not self._reported and (self._is_dwm1001 or not self._printed_text)
            self._prompted = self._reported = False
            if may_write:
                was_open = yield from self._open_shell()
                if self._prompted and not self._reported and not (was_open and turned_on):
                    turned_on = not was_open
                    yield b"lec\r", 0.0
            yield b"", RETRY_S

    def _open_shell(self) -> Generator[Step, None, bool]:
        """Returns whether the shell was open already."""
        yield b"\r", ANSWER_S
        was_open = self._prompted
        self._reported = False  # by a repeated `lec`, which the next return undoes
        yield b"\r", ANSWER_S / 2 if was_open else ANSWER_S
        if was_open:
            self._reported = False
            yield b"", ANSWER_S
        elif not self._prompted:
            yield b"\r", ANSWER_S
        if not self._prompted:
            yield b"", BANNER_S
        return was_open

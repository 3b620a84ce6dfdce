"""Standard output and error that no encoding, closed terminal or full disk turns into a crash."""

import codecs
import errno
import io
import sys
from typing import Any, TextIO

_IN_ASCII = {
    "±": "+/-",
    "σ": "sigma",
    "µ": "u",
    "×": "x",
    "…": "...",
    "–": "-",
    "−": "-",
    "°": "deg",
}
_ASCII_FALLBACK = "syncloc.ascii_fallback"  # the name of a codec error handler


def guard_streams() -> None:
    """Keep the streams' own encoding, and fall back to ASCII for characters that it lacks."""
    sys.stdout = _guarded(sys.stdout, "standard output")
    sys.stderr = _guarded(sys.stderr, None)


def data_output() -> TextIO:
    """Standard output, for what programs read: UTF-8, whatever the locale."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    return sys.stdout


def is_closed_pipe(error: OSError) -> bool:
    """For an error in writing. Windows reports it as EINVAL."""
    windows = sys.platform == "win32" and error.errno == errno.EINVAL
    return windows or isinstance(error, BrokenPipeError)


class _GuardedOutput(io.RawIOBase):
    """Drops all that follows a failure. Only a stream with a name raises that failure, once."""

    def __init__(self, raw: Any, name: str | None) -> None:
        self._raw = raw
        self._name = name
        self._failed = False

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return int(self._raw.fileno())

    def isatty(self) -> bool:
        return bool(self._raw.isatty())

    def write(self, data: Any) -> int | None:
        if self._failed:
            return len(data)
        try:
            written: int | None = self._raw.write(data)
        except OSError as error:
            self._failed = True
            if self._name:
                number = errno.EPIPE if is_closed_pipe(error) else error.errno
                raise OSError(number, error.strerror, self._name) from None
            return len(data)
        return written


def _guarded(stream: TextIO, name: str | None) -> TextIO:
    buffer = getattr(stream, "buffer", None)
    raw = getattr(buffer, "raw", buffer)
    if not isinstance(stream, io.TextIOWrapper) or isinstance(raw, _GuardedOutput):
        return stream
    codecs.register_error(_ASCII_FALLBACK, _to_ascii)
    stream.flush()
    by_line = stream.line_buffering or stream.write_through
    writer = io.BufferedWriter(_GuardedOutput(raw, name))
    return io.TextIOWrapper(writer, stream.encoding, _ASCII_FALLBACK, line_buffering=by_line)


def _to_ascii(error: UnicodeError) -> tuple[str, int]:
    """Characters without an ASCII form become escapes, so that two ids never look alike."""
    assert isinstance(error, UnicodeEncodeError)
    characters = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(it) or ascii(it)[1:-1] for it in characters), error.end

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
_DEGRADE = "syncloc.degrade"


def guard_streams() -> None:
    """Text for people stays in the streams' own encoding, and degrades where that lacks a sign."""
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


class _Output(io.RawIOBase):
    """Drops all that follows a failure. Only a stream with a name raises that failure, once."""

    def __init__(self, raw: Any, name: str | None) -> None:
        self._raw, self._name, self._failed = raw, name, False

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return int(self._raw.fileno())

    def isatty(self) -> bool:
        return bool(self._raw.isatty())

    def write(self, data: Any) -> int | None:
        try:
            written: int | None = len(data) if self._failed else self._raw.write(data)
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
    if not isinstance(stream, io.TextIOWrapper) or isinstance(raw, _Output):
        return stream
    codecs.register_error(_DEGRADE, _degrade)
    stream.flush()
    by_line = stream.line_buffering or stream.write_through
    writer = io.BufferedWriter(_Output(raw, name))
    return io.TextIOWrapper(writer, stream.encoding, _DEGRADE, line_buffering=by_line)


def _degrade(error: UnicodeError) -> tuple[str, int]:
    """An id's letters become escapes, so that two ids never look alike."""
    assert isinstance(error, UnicodeEncodeError)
    signs = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(sign) or ascii(sign)[1:-1] for sign in signs), error.end

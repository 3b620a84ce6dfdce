"""Standard input and named pipes."""

import os
import select
import stat
import sys
from collections.abc import Iterator

from protocol.errors import InputError
from syncloc.inputs.streams.senders import Senders
from syncloc.inputs.streams.stream import PAUSE_S, Item, Stream
from syncloc.inputs.tables.files.unpack import STANDARD_INPUT, name_of

READ_BYTES = 2**16


class Pipe:
    """As the source of a stand-alone node. Its end ends the stream."""

    def __init__(self, path: str, stream: Stream, senders: Senders) -> None:
        self._stream, self._senders = stream, senders
        self._file: str | int = path
        if path == STANDARD_INPUT:
            self._file, stream.name = 0, name_of(path)
        try:
            mode = os.stat(self._file).st_mode
        except OSError as error:
            raise InputError(f"{stream.name}: {error.strerror}") from None
        if stat.S_ISREG(mode) or stat.S_ISDIR(mode):
            raise InputError(f"{stream.name}: is not live; `syncloc track` reads saved files")
        stream.advice = "does the program that writes to it flush each line?"

    def run(self) -> None:
        # Unbuffered, since Python cannot exit while a thread holds a buffer's lock
        with open(self._file, "rb", buffering=0, closefd=self._file != 0) as file:
            while (data := file.read(READ_BYTES)) and not self._stream.closed.is_set():
                self._senders.receive(0, data, block=True)
        self._senders.receive(0, b"", block=True, ends=True)


def with_pauses_of_standard_input(measurements: Iterator[Item]) -> Iterator[Item | None]:
    """As `Stream.with_pauses`, for `track`, which reads a pipe as it does a file."""
    while True:
        # Windows can wait only for sockets.
        while os.name == "posix" and not select.select([sys.stdin], [], [], PAUSE_S)[0]:
            yield None
        if (item := next(measurements, None)) is None:
            return
        yield item

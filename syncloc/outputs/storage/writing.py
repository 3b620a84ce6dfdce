"""Write a run's files so that a failure costs only what does not fit."""

import errno
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from protocol.errors import InputError

MAX_FOLDERS = 10_000  # numbered names that a run tries, if its own has been taken
_MADE_BY_SYSTEMS = ("lost+found", ".DS_Store", ".fseventsd", "System Volume Information")


def check_target(folder: Path) -> None:
    """Refuse before the run, not after it. Nothing of the user's is ever overwritten."""
    try:
        if folder.exists() and (not folder.is_dir() or entries_of(folder)):
            raise InputError(f"{folder}: already exists and is not an empty folder")
        home = folder if folder.exists() else folder.resolve().parent
        home.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None
    if not os.access(home, os.W_OK | os.X_OK):
        raise InputError(f"{folder}: no permission to write in {home}")


def entries_of(folder: Path) -> list[str]:
    """The names in a folder, without those that even a new disk has."""
    return [path.name for path in folder.iterdir() if path.name not in _MADE_BY_SYSTEMS]


def claim(folder: Path, name: str) -> Path:
    """Make `folder` with an empty file `name`. If it has been taken: `folder`-2, -3, and so on."""
    real = folder.resolve()
    for number in range(1, MAX_FOLDERS + 1):
        candidate = folder if number == 1 else real.with_name(f"{real.name}-{number}")
        with suppress(FileExistsError):
            candidate.resolve().mkdir(parents=True, exist_ok=True)
            (candidate / name).touch(exist_ok=False)
            if entries_of(candidate) == [name]:
                return candidate
            (candidate / name).unlink()
    raise FileExistsError(errno.EEXIST, f"it is taken, as are those up to {candidate}", str(folder))


def draft_name(name: str) -> str:
    return f"{name}.new"


def write_files(folder: Path, texts: Mapping[str, str]) -> dict[str, str]:
    """Each file whole or not at all. Returns why some were not written.

    The first file is written first, while there is most room, and is renamed last. So if it is
    there after a kill, the others are too.
    """
    failures = {}
    for name, text in texts.items():
        try:
            (folder / draft_name(name)).write_bytes(text.encode(errors="backslashreplace"))
        except OSError as error:
            failures[name] = str(error.strerror)
            _discard(folder / draft_name(name))
    for name in [name for name in reversed(list(texts)) if name not in failures]:
        try:
            (folder / draft_name(name)).replace(folder / name)
        except OSError as error:
            failures[name] = str(error.strerror)
            _discard(folder / draft_name(name))
    return failures


def _discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


class GrowingFile:
    """Lines that reach the disk as they come. A failure ends the file at its last whole line."""

    def __init__(self, path: Path) -> None:
        self.failure: OSError | None = None
        self.lines = 0
        self._file = path.open("wb", buffering=0)
        self._size = 0

    def write(self, text: str) -> None:
        if self.failure:
            return
        data, written = text.encode(errors="backslashreplace"), 0
        try:
            while written < len(data):
                written += self._file.write(data[written:])
        except OSError as error:
            self.failure = error
            data = data[: data.rfind(b"\n", 0, written) + 1]
            with suppress(OSError):
                self._file.truncate(self._size + len(data))
        self._size += len(data)
        self.lines += data.count(b"\n")

    def close(self) -> None:
        try:
            self._file.close()
        except OSError as error:  # a network disk may tell only now
            self.failure = self.failure or error

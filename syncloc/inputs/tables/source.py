"""What a table may be given as, and how each kind is opened."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any, Protocol

from protocol.errors import InputError
from syncloc.inputs.notes import Notes
from syncloc.inputs.tables.files import unpack, workbook
from syncloc.inputs.tables.files.lines import Batches, read_lines
from syncloc.inputs.tables.layouts.finder import NoTable, TableFinder
from syncloc.inputs.tables.layouts.memory import from_memory
from syncloc.inputs.tables.table import Schema, Table

MAX_PARTS = 100  # sheets of a workbook, or files of an archive, that are tried


class DataFrame(Protocol):
    """A pandas or polars DataFrame, or anything like one."""

    @property
    def columns(self) -> Any: ...

    def __getitem__(self, name: Any, /) -> Any: ...


Source = str | Path | Mapping[str, Any] | Iterable[Mapping[str, Any]] | DataFrame


def path_of(source: Source) -> str | Path | None:
    if isinstance(source, str):
        return source
    return Path(source) if isinstance(source, os.PathLike) else None


def open_table(source: Source, label: str, schema: Schema, notes: Notes) -> Table:
    """`label` names an in-memory table in messages."""
    if (path := path_of(source)) is None:
        return from_memory(source, label, schema)
    return open_file(path, lambda name, lines: TableFinder(name, schema).open(lines), notes)


def open_file(
    path: str | Path,
    open_text: Callable[[str, Batches], Table],
    notes: Notes,
    endless: bool = False,
) -> Table:
    """Of a workbook or an archive, the first part that holds such a table."""
    errors = []
    for name, batches in islice(_texts(path, endless, notes), MAX_PARTS):
        try:
            table = open_text(name, batches)
        except NoTable as error:
            errors.append(error)
            continue
        if name != unpack.name_of(path):
            notes.warn(f"{name} was read, and no other part of that file")
        return table
    raise InputError(errors[0] if errors else f"{unpack.name_of(path)}: empty")


def _texts(path: str | Path, endless: bool, notes: Notes) -> Iterator[tuple[str, Batches]]:
    name = unpack.name_of(path)
    magic, chunks = unpack.peek(unpack.read_chunks(path, endless, notes))
    if magic != unpack.ZIP_MAGIC:
        yield name, read_lines(chunks, name)
        return
    archive = unpack.open_archive(chunks, name)
    if workbook.is_workbook(archive):
        yield from workbook.sheets(archive, name)
        return
    if "content.xml" in archive.namelist():
        raise InputError(f"{name}: an OpenDocument workbook; save it as .xlsx or CSV")
    members = [it for it in archive.namelist() if not (it.endswith("/") or "__MACOSX/" in it)]
    for member in members:
        part = f"{name}: {member}" if len(members) > 1 else name
        yield part, read_lines(unpack.member_chunks(archive, member, part, notes), part)

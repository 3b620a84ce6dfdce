"""What a table may be given as, and how each kind is opened."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Protocol

from syncloc.inputs.tables.delimited import from_lines
from syncloc.inputs.tables.lines import name_of, read_lines
from syncloc.inputs.tables.memory import from_memory
from syncloc.inputs.tables.table import Forms, Table


class Frame(Protocol):
    """A pandas or polars DataFrame, or anything like one."""

    @property
    def columns(self) -> Any: ...

    def __getitem__(self, name: Any, /) -> Any: ...


Source = str | Path | Mapping[str, Any] | Iterable[Mapping[str, Any]] | Frame


def path_of(source: Source) -> str | Path | None:
    if isinstance(source, str):
        return source
    return Path(source) if isinstance(source, os.PathLike) else None


def open_table(source: Source, label: str, forms: Forms, renames: Mapping[str, str]) -> Table:
    """`label` names an in-memory table in messages."""
    path = path_of(source)
    if path is None:
        return from_memory(source, label, forms, renames)
    return from_lines(read_lines(path), name_of(path), forms, renames)

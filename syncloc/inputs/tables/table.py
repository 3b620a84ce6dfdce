"""A table: blocks of text cells under a header whose columns were found by name."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

from protocol.errors import InputError
from syncloc.inputs.tables.header import Column, find_columns, settle
from syncloc.inputs.tables.lines import tidy

Forms = Mapping[str, tuple[tuple[str, ...], tuple[str, ...]]]  # needed and optional columns


@dataclass(frozen=True)
class Grid:
    """Rows of one width in one list, which is several times faster than a list for each."""

    cells: list[str]
    width: int

    def __iter__(self) -> Iterator[Sequence[str]]:
        return zip(*self.columns(), strict=True)

    def columns(self) -> list[Sequence[str]]:
        return [self.cells[at :: self.width] for at in range(self.width)]


RawBlock = tuple[list[int], Iterable[Sequence[str]]]  # line numbers, and the cells of each line


@dataclass(frozen=True)
class Table:
    name: str
    noun: str  # what a number in a message counts: "line" or "row"
    form: str
    columns: dict[str, Column]
    header: Sequence[str]
    delimiter: str
    blocks: Iterator[RawBlock]
    coarse: bool = False  # its stamps are floats, too large to hold picoseconds

    def where(self, line: int) -> str:
        return f"{self.name}: {self.noun} {line}"


def form_of(found: Mapping[str, object], forms: Forms) -> str | None:
    return next((form for form, (needed, _) in forms.items() if set(needed) <= set(found)), None)


def settled(
    found: Mapping[str, list[Column]], form: Iterable[tuple[str, ...]], where: str
) -> dict[str, Column]:
    return settle({name: found[name] for name in chain(*form) if name in found}, where)


def no_header(
    where: str, cells: Sequence[str], forms: Forms, renames: Mapping[str, str]
) -> InputError:
    found = find_columns(cells, renames)
    lacking = min(([n for n in needed if n not in found] for needed, _ in forms.values()), key=len)
    wanted = " or ".join(",".join(needed) for needed, _ in forms.values())
    return InputError(
        f"{where}: no column {', '.join(lacking)} in {','.join(map(tidy, cells))[:100]!r}; "
        f"the header needs {wanted} (--columns maps other names)"
    )

"""A table: blocks of text cells, under the names of the columns that were found in its header."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from protocol.arrays import Ints
from protocol.errors import InputError
from syncloc.inputs.tables.files.lines import tidy
from syncloc.inputs.tables.header import Column, find_columns, unique_columns
from syncloc.inputs.tables.text_column import TextColumn

CUT = "shorter than the lines before it"  # said only of a last line without its ending


class ColumnSet(NamedTuple):
    """The columns of one kind of table."""

    kind: str
    needed: tuple[str, ...]
    optional: tuple[str, ...] = ()
    unsafe_aliases: tuple[str, ...] = ()  # that could stand for another column here
    usual: bool = True  # else a message does not offer it

    def pick(self, found: Mapping[str, list[Column]]) -> dict[str, list[Column]]:
        names = [name for name in (*self.needed, *self.optional) if name in found]
        return {it: found[it] for it in names if found[it][0].alias not in self.unsafe_aliases}


class Header(NamedTuple):
    kind: str
    columns: dict[str, Column]
    cells: Sequence[str]


@dataclass(frozen=True)
class Rows:
    """A block of rows, column by column."""

    line: Ints
    cells: dict[str, TextColumn]  # a logger's prefix gives `time` to a table whose header has none
    broken: dict[int, str] = field(default_factory=dict)  # the cause, by the row's index
    unended: bool = False  # this is the last line, and it may have been cut
    report: Ints | None = None  # how many reports each row's device had made before


@dataclass(frozen=True)
class Table:
    name: str
    row_noun: str  # what a number in a message counts: "line" or "row"
    header: Header
    blocks: Iterator[Rows]
    delimiter: str = ","
    coarse_stamps: bool = False  # its stamps are floats, too large to hold picoseconds

    @property
    def columns(self) -> dict[str, Column]:
        return self.header.columns

    def unit(self, name: str) -> str:
        return self.columns[name].unit if name in self.columns else ""

    def where(self, line: int) -> str:
        return f"{self.name}: {self.row_noun} {line}"


@dataclass(frozen=True)
class Schema:
    """The headers that one kind of file may have."""

    column_sets: Sequence[ColumnSet]  # the first that fits is taken
    renames: Mapping[str, str]
    listed: Collection[str] = ()  # ids that may be titles

    def header(self, cells: Sequence[str], where: str) -> Header | None:
        found = find_columns(cells, self.renames)
        for column_set in self.column_sets:
            picked = column_set.pick(found)
            if set(column_set.needed) <= picked.keys():
                return Header(column_set.kind, unique_columns(picked, where), cells)
        return None

    def wide_header(self, cells: Sequence[str], where: str) -> Header | None:
        """One with a column for each node. It counts only where no other is found."""
        return None

    def no_header_error(self, cells: Sequence[str], where: str) -> InputError:
        found = find_columns(cells, self.renames)
        shown = repr(",".join(map(tidy, cells))[:100])
        named = {name for name, it in found.items() if not it[0].alias}
        if not named and (guess := self.guess_header(cells)):
            return InputError(
                f"{where}: {shown} is data, and there is no header; "
                f"add a first line that names the columns, such as {guess}"
            )
        usual = [column_set for column_set in self.column_sets if column_set.usual]
        lacks = {it: [name for name in it.needed if name not in it.pick(found)] for it in usual}
        nearest = min(usual, key=lambda it: (-len(named & set(it.needed)), len(lacks[it])))
        wanted = " or ".join(sorted((",".join(column_set.needed) for column_set in usual), key=len))
        return InputError(
            f"{where}: no column {', '.join(lacks[nearest])} in {shown}; "
            f"the header needs {wanted} (--columns maps other names)"
        )

    def guess_header(self, cells: Sequence[str]) -> str:
        """For a first line that ends in a number; else ""."""
        if len(cells) < 2 or not is_number(cells[-1]):
            return ""
        column_set = self.column_sets[0]
        return ",".join(
            [*column_set.needed, *column_set.optional][: max(len(cells), len(column_set.needed))]
        )


def is_number(cell: str) -> bool:
    return tidy(cell).lstrip("-").replace(",", "").replace(".", "", 1).isdigit()

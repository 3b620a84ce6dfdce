"""A table: blocks of text cells, under the names of the columns that were found in its header."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from protocol.arrays import Ints
from protocol.errors import InputError
from syncloc.inputs.tables.header import Column, find_columns, settle
from syncloc.inputs.tables.lines import tidy
from syncloc.inputs.tables.texts import Texts

CUT = "shorter than the lines before it"  # which only a logger's last line is suspected for


class Form(NamedTuple):
    kind: str
    needed: tuple[str, ...]
    optional: tuple[str, ...] = ()
    unsafe_aliases: tuple[str, ...] = ()  # that could stand for another column here


class Header(NamedTuple):
    kind: str
    columns: dict[str, Column]
    cells: Sequence[str]


@dataclass(frozen=True)
class Rows:
    line: Ints
    cells: dict[str, Texts]  # a logger's prefix gives `time` to a table whose header has none
    broken: dict[int, str] = field(default_factory=dict)  # the cause, by the row's place
    unended: bool = False  # this is the last line, and it may have been cut
    report: Ints | None = None  # how many reports each row's device had made before


@dataclass(frozen=True)
class Table:
    name: str
    noun: str  # what a number in a message counts: "line" or "row"
    header: Header
    blocks: Iterator[Rows]
    delimiter: str = ","
    coarse: bool = False  # its stamps are floats, too large to hold picoseconds

    @property
    def columns(self) -> dict[str, Column]:
        return self.header.columns

    def unit(self, name: str) -> str:
        return self.columns[name].unit if name in self.columns else ""

    def where(self, line: int) -> str:
        return f"{self.name}: {self.noun} {line}"


@dataclass(frozen=True)
class Schema:
    """The headers that one kind of file may have."""

    forms: Sequence[Form]  # the first that fits is taken
    renames: Mapping[str, str]

    def header(self, cells: Sequence[str], where: str) -> Header | None:
        found = find_columns(cells, self.renames)
        for form in self.forms:
            names = [
                name
                for name in (*form.needed, *form.optional)
                if name in found and found[name][0].alias not in form.unsafe_aliases
            ]
            if set(form.needed) <= set(names):
                return Header(form.kind, settle({it: found[it] for it in names}, where), cells)
        return None

    def header_of_ids(self, cells: Sequence[str], where: str) -> Header | None:
        """One whose titles are ids. It counts only where no other is found."""
        return None

    def refusal(self, cells: Sequence[str], where: str) -> InputError:
        found = {name for name, it in find_columns(cells, self.renames).items() if not it[0].alias}
        usual = {form.kind: form.needed for form in reversed(self.forms)}.values()
        shown = repr(",".join(map(tidy, cells))[:100])
        wanted = " or ".join(",".join(needed) for needed in usual)
        if not found and (guess := self.guess_header(cells)):
            return InputError(
                f"{where}: {shown} is data, and there is no header; "
                f"add a first line that names the columns, such as {guess}"
            )
        lacking = min(([name for name in needed if name not in found] for needed in usual), key=len)
        return InputError(
            f"{where}: no column {', '.join(lacking)} in {shown}; "
            f"the header needs {wanted} (--columns maps other names)"
        )

    def guess_header(self, cells: Sequence[str]) -> str:
        """For a first line that ends in a number; else ""."""
        if len(cells) < 2 or not is_number(cells[-1]):
            return ""
        form = self.forms[0]
        return ",".join([*form.needed, *form.optional][: max(len(cells), len(form.needed))])


def is_number(cell: str) -> bool:
    return tidy(cell).lstrip("-").replace(",", "").replace(".", "", 1).isdigit()

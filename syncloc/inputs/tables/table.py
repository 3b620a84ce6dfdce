"""A table: blocks of text cells, under the names of the columns that were found in its header."""

from collections.abc import Collection, Iterator, Mapping, Sequence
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
    usual: bool = True  # else a message does not offer it

    def pick(self, found: Mapping[str, list[Column]]) -> dict[str, list[Column]]:
        names = filter(found.__contains__, (*self.needed, *self.optional))
        return {it: found[it] for it in names if found[it][0].alias not in self.unsafe_aliases}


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
    listed: Collection[str] = ()  # ids that may be titles

    def header(self, cells: Sequence[str], where: str) -> Header | None:
        found = find_columns(cells, self.renames)
        for form in self.forms:
            if set(form.needed) <= set(own := form.pick(found)):
                return Header(form.kind, settle(own, where), cells)
        return None

    def header_of_ids(self, cells: Sequence[str], where: str) -> Header | None:
        """One whose titles are ids. It counts only where no other is found."""
        return None

    def refusal(self, cells: Sequence[str], where: str) -> InputError:
        found, shown = find_columns(cells, self.renames), repr(",".join(map(tidy, cells))[:100])
        named = {name for name, it in found.items() if not it[0].alias}
        if not named and (guess := self.guess_header(cells)):
            return InputError(
                f"{where}: {shown} is data, and there is no header; "
                f"add a first line that names the columns, such as {guess}"
            )
        usual = [form for form in self.forms if form.usual]
        lacks = {it: [name for name in it.needed if name not in it.pick(found)] for it in usual}
        nearest = min(usual, key=lambda it: (-len(named & set(it.needed)), len(lacks[it])))
        wanted = " or ".join(sorted((",".join(form.needed) for form in usual), key=len))
        return InputError(
            f"{where}: no column {', '.join(lacks[nearest])} in {shown}; "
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

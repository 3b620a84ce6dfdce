"""The first lines of a text tell its layout: delimited under a header, or JSON."""

import re
from collections.abc import Callable, Sequence
from itertools import chain

from protocol.errors import InputError
from syncloc.inputs.tables.delimited import Splitter, splittings
from syncloc.inputs.tables.header import find_columns
from syncloc.inputs.tables.json_lines import json_blocks, keys_in
from syncloc.inputs.tables.lines import Batches
from syncloc.inputs.tables.prefix import MARKED, unwrapped
from syncloc.inputs.tables.table import Header, Schema, Table

MAX_TITLE_LINES = 1000
_JSON = re.compile(r'\{\s*"|^\s*"[^"]*"\s*:')

HeaderFinder = Callable[[Sequence[str], str], Header | None]


class NoTable(InputError):
    """The text has no header of the kind that was looked for."""


class Layout:
    """Finds where a text's table begins."""

    def __init__(self, name: str, schema: Schema, live: bool = False) -> None:
        self.name, self.schema, self.live = name, schema, live
        self._titles: list[str] = []  # the first lines, in which no table began
        self.passed = 0  # how many there were

    def open(self, batches: Batches) -> Table:
        for lines in batches:
            if table := self.table_in(lines, batches):
                return table
            self._titles += lines[: MAX_TITLE_LINES - len(self._titles)]
            self.passed += len(lines)
            if self.gives_up():
                break
        raise self.refusal()

    def begins(self, line: str) -> bool:
        """Whether a table begins with this line."""
        return self.table_in([line], iter(())) is not None

    def gives_up(self) -> bool:
        return self.passed >= MAX_TITLE_LINES

    def table_in(self, lines: list[str], later: Batches) -> Table | None:
        """The table that begins in this batch, if one does."""
        first = lines[:MAX_TITLE_LINES]
        if table := self._delimited(lines, later, self.schema.header):
            return table
        # An object that is spread over lines may have begun in an earlier batch.
        earlier = self._titles if len(self._titles) == self.passed else []
        if "}" in "".join(first) and (header := self._json_header(earlier + first)):
            batches = chain([earlier, lines], later)
            blocks = json_blocks(batches, header, self.passed - len(earlier))
            return Table(self.name, "line", header, blocks)
        return self._delimited(lines, later, self.schema.header_of_ids)

    def refusal(self) -> InputError:
        """Of the line that comes nearest to being a header."""
        if keys := keys_in(self._titles):
            return NoTable(self.schema.refusal(keys, self.name))
        tried = [
            (len(find_columns(cells, self.schema.renames)), -number, len(cells), cells)
            for number, line in enumerate(self._titles, 1)
            for _, cells in splittings(unwrapped(line, MARKED)[1])
        ]
        if not tried:
            return NoTable(f"{self.name}: empty")
        _, number, _, cells = max(tried)
        return NoTable(self.schema.refusal(cells, self._where(-number)))

    def _delimited(self, lines: list[str], later: Batches, find: HeaderFinder) -> Table | None:
        for at, line in enumerate(lines[:MAX_TITLE_LINES]):
            number = self.passed + at + 1
            if found := header_in(line, find, self._where(number)):
                splitter = Splitter(*found, bool(unwrapped(line)[0]), self.live)
                blocks = splitter.blocks(chain([lines[at + 1 :]], later), number)
                return Table(self.name, "line", found[0], blocks, found[1])
        return None

    def _json_header(self, lines: list[str]) -> Header | None:
        keys = keys_in(lines)
        schema, name = self.schema, self.name
        if header := schema.header(keys, name):
            return header
        unheard = [id_ for id_ in schema.listed if id_ not in keys]  # later objects may have them
        return schema.header_of_ids(keys, name) and schema.header_of_ids(keys + unheard, name)

    def _where(self, line: int) -> str:
        return f"{self.name}: line {line}"


def header_in(line: str, find: HeaderFinder, where: str) -> tuple[Header, str] | None:
    """With its delimiter, if this line is one."""
    text = unwrapped(line)[1]
    for delimiter, cells in () if _JSON.search(text) else splittings(text):
        header = find(cells, where)
        if header and not _is_sentence(header, delimiter):
            return header, delimiter
    return None


def _is_sentence(header: Header, delimiter: str) -> bool:
    """As in "distance from tag to anchor": only our own names make words a header."""
    names = {name for name, it in header.columns.items() if not it.alias}
    is_ours = len(names) == len(header.columns) >= 3
    return delimiter == " " and len(header.columns) < len(header.cells) and not is_ours

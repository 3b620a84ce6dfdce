"""The first lines of a text tell its layout: delimited under a header, or JSON."""

import re
from collections.abc import Callable, Sequence
from itertools import chain

from protocol.errors import InputError
from syncloc.inputs.tables.files.lines import Batches
from syncloc.inputs.tables.header import find_columns
from syncloc.inputs.tables.layouts.delimited import DelimitedRows, possible_splits
from syncloc.inputs.tables.layouts.json_lines import json_blocks, keys_in
from syncloc.inputs.tables.layouts.prefix import BRACKETED, split_prefix
from syncloc.inputs.tables.table import Header, Schema, Table

MAX_TITLE_LINES = 1000
_JSON = re.compile(r'\{\s*"|^\s*"[^"]*"\s*:')

HeaderFinder = Callable[[Sequence[str], str], Header | None]


class NoTable(InputError):
    """The text has no header of the kind that was looked for."""


class TableFinder:
    """Finds where a text's table begins."""

    def __init__(self, name: str, schema: Schema, live: bool = False) -> None:
        self.name, self.schema, self.live = name, schema, live
        self._titles: list[str] = []  # the first lines, in which no table began
        self.lines_skipped = 0

    def open(self, batches: Batches) -> Table:
        for lines in batches:
            if table := self.table_in(lines, batches):
                return table
            self._titles += lines[: MAX_TITLE_LINES - len(self._titles)]
            self.lines_skipped += len(lines)
            if self.gives_up():
                break
        raise self.no_header_error()

    def begins(self, line: str) -> bool:
        """Whether a table begins with this line."""
        return self.table_in([line], iter(())) is not None

    def gives_up(self) -> bool:
        return self.lines_skipped >= MAX_TITLE_LINES

    def table_in(self, lines: list[str], later: Batches) -> Table | None:
        """The table that begins in this batch, if one does."""
        first = lines[:MAX_TITLE_LINES]
        if table := self._delimited(lines, later, self.schema.header):
            return table
        # An object that is spread over lines may have begun in an earlier batch.
        earlier = self._titles if len(self._titles) == self.lines_skipped else []
        if "}" in "".join(first) and (header := self._json_header(earlier + first)):
            batches = chain([earlier, lines], later)
            blocks = json_blocks(batches, header, self.lines_skipped - len(earlier))
            return Table(self.name, "line", header, blocks)
        return self._delimited(lines, later, self.schema.wide_header)

    def no_header_error(self) -> InputError:
        """The error for the line that comes nearest to being a header."""
        if keys := keys_in(self._titles):
            return NoTable(self.schema.no_header_error(keys, self.name))
        tried = [
            (len(find_columns(cells, self.schema.renames)), -number, len(cells), cells)
            for number, line in enumerate(self._titles, 1)
            for _, cells in possible_splits(split_prefix(line, BRACKETED)[1])
        ]
        if not tried:
            return NoTable(f"{self.name}: empty")
        _, number, _, cells = max(tried)
        return NoTable(self.schema.no_header_error(cells, self._where(-number)))

    def _delimited(self, lines: list[str], later: Batches, find: HeaderFinder) -> Table | None:
        for at, line in enumerate(lines[:MAX_TITLE_LINES]):
            number = self.lines_skipped + at + 1
            if found := header_in(line, find, self._where(number)):
                header, delimiter = found
                rows = DelimitedRows(header, delimiter, bool(split_prefix(line)[0]), self.live)
                blocks = rows.blocks(chain([lines[at + 1 :]], later), number)
                return Table(self.name, "line", header, blocks, delimiter)
        return None

    def _json_header(self, lines: list[str]) -> Header | None:
        keys = keys_in(lines)
        schema, name = self.schema, self.name
        if header := schema.header(keys, name):
            return header
        absent = [id_ for id_ in schema.listed if id_ not in keys]  # later objects may have them
        return schema.wide_header(keys, name) and schema.wide_header(keys + absent, name)

    def _where(self, line: int) -> str:
        return f"{self.name}: line {line}"


def header_in(line: str, find: HeaderFinder, where: str) -> tuple[Header, str] | None:
    """The header and its delimiter, if this line is a header."""
    text = split_prefix(line)[1]
    if _JSON.search(text):
        return None
    for delimiter, cells in possible_splits(text):
        header = find(cells, where)
        if header and not _is_sentence(header, delimiter):
            return header, delimiter
    return None


def _is_sentence(header: Header, delimiter: str) -> bool:
    """As in "distance from tag to anchor": only our own names make words a header."""
    names = {name for name, it in header.columns.items() if not it.alias}
    is_ours = len(names) == len(header.columns) >= 3
    return delimiter == " " and len(header.columns) < len(header.cells) and not is_ours

"""The headers that measurements may have, and the two layouts with a column for each node."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from coordinator.formatting import named
from protocol.errors import InputError
from syncloc.inputs.ids import match_ids, normalised_id
from syncloc.inputs.notes import Notes
from syncloc.inputs.tables.files.lines import tidy
from syncloc.inputs.tables.header import METRES, Column, find_columns, split_title, unique_columns
from syncloc.inputs.tables.table import ColumnSet, Header, Rows, Schema, Table, is_number
from syncloc.inputs.tables.text_column import TextColumn

_ROLES = ("tag", "tagid", "anchor", "anchorid", "id")  # do not tell who sent a packet
COLUMN_SETS = (
    ColumnSet("exchanges", ("from", "to", "t1", "t2", "t3", "t4"), ("t5", "t6", "time"), _ROLES),
    ColumnSet("packets", ("from", "to", "tx", "rx"), ("time", "seq"), _ROLES),
    ColumnSet("ranges", ("from", "to", "range"), ("time", "sigma")),
    ColumnSet("differences", ("id", "a", "b", "difference"), ("time", "sigma")),
    ColumnSet("packets", ("from", "to", "rx", "seq"), ("tx", "time"), _ROLES, usual=False),
    ColumnSet("ranges", ("to", "range"), ("time", "sigma"), usual=False),
)
_HEADERS_BY_WIDTH = {
    2: "to,range",
    4: "from,to,tx,rx",
    6: "from,to,t1,t2,t3,t4",
    8: "from,to,t1,t2,t3,t4,t5,t6",
}
WIDE = "wide"
_PER_ROW: tuple[str, ...] = ("time", "from")  # the columns of a wide table that are not nodes
_NODE_PREFIX = "node "  # before an id, as the name of its column
# The top left cell of a matrix
_CORNERS = re.compile(r"|id|node|name|from|tag|from ?[/\\] ?to|unnamed: 0", re.IGNORECASE)
_SUMMARIES = re.compile(r"(?:grand )?total|sum|mean|average", re.IGNORECASE)
_RANGE_WORD = r"(?:range|distance|dist)"
_TITLE = re.compile(
    rf"(?:(?:{_RANGE_WORD}|d|r)(?:[ _]+(?:to[ _])?|(?=\d)))?(.*?)(?:[ _]+{_RANGE_WORD})?"
    rf"(?:[ _]*[(\[].*[)\]]|[ _](?:{'|'.join(METRES)}))?",
    re.IGNORECASE,
)


class MeasurementSchema(Schema):
    def wide_header(self, cells: Sequence[str], where: str) -> Header | None:
        """`time,A0,A1,A2` for a tag's rounds, or `,A0,A1,A2` for a matrix."""
        found = find_columns(cells, self.renames)
        found = {
            name: it for name, it in found.items() if not self._is_listed(cells[it[0].position])
        }
        if len(cells) < 3 or found.keys() & {"range", "tx", "rx", "difference"}:
            return None
        shared = {name: found[name] for name in _PER_ROW if name in found}
        columns = unique_columns(shared, where)
        corner = bool(_CORNERS.fullmatch(tidy(cells[0])))
        if corner and ("time" not in columns or tidy(cells[0])):
            columns.setdefault("from", Column(0, ""))
        taken = {column.position for column in columns.values()}
        listed = set(map(normalised_id, self.listed))
        titles = {at: tidy(it) for at, it in enumerate(cells) if at not in taken and tidy(it)}
        ids = {at: it if normalised_id(it) in listed else _id_in(it) for at, it in titles.items()}
        known = sum(normalised_id(id_) in listed for id_ in ids.values())
        # Nodes may be called a and b, like the columns of differences.
        named_columns = [it[0] for name, it in found.items() if name not in ("a", "b")]
        is_matrix = corner and all(column.position == 0 for column in named_columns)
        if not (is_matrix or (known >= 2 and (columns or known == len(ids)))):
            return None
        if len(set(ids.values())) < max(len(ids), 2):
            return None
        nodes = {
            _NODE_PREFIX + id_: Column(at, split_title(cells[at])[1]) for at, id_ in ids.items()
        }
        return Header(WIDE, columns | nodes, cells)

    def _is_listed(self, title: str) -> bool:
        """A node may be called D or T, like a column."""
        return tidy(title) in self.listed

    def guess_header(self, cells: Sequence[str]) -> str:
        if len(cells) < 2 or not is_number(cells[-1]):
            return ""
        first, second = cells[:2]
        is_seconds = is_number(first) and ("." in first or not is_number(second))
        timed = len(cells) > 3 and (":" in first or is_seconds)
        titles = _HEADERS_BY_WIDTH.get(len(cells) - timed, "from,to,range")
        return f"time,{titles}" if timed else titles


def as_ranges(table: Table, listed: Collection[str], notes: Notes) -> Table:
    """A wide table with a row for each of its cells that is filled."""
    kept = {name: it for name, it in table.columns.items() if not name.startswith(_NODE_PREFIX)}
    units = {it.unit for name, it in table.columns.items() if name not in kept} & METRES.keys()
    if len(units) > 1:
        raise InputError(f"{table.name}: its ranges are in {named(sorted(units))}; use one unit")
    columns = kept | {"range": Column(0, "".join(units))}
    blocks = _long_rows(table, set(map(normalised_id, listed)), notes)
    return replace(table, header=Header("ranges", columns, ()), blocks=blocks)


def _long_rows(table: Table, listed: set[str], notes: Notes) -> Iterator[Rows]:
    titles: dict[str, str] = {}  # of each node's column
    unmirrored: dict[tuple[str, str], str] = {}  # a matrix's cells that may come again
    for rows in table.blocks:
        labels = list(map(tidy, rows.cells["from"].strings)) if "from" in rows.cells else []
        titles = titles or _node_columns(table, labels, listed, notes)
        filled = list(_filled_cells(rows, labels, titles, listed, unmirrored, notes))
        if not filled:
            continue
        indices, peers, ranges = zip(*filled, strict=True)
        index = np.array(indices, np.int64)
        cells = {name: rows.cells[name][index] for name in _PER_ROW if name in rows.cells}
        cells |= {"to": TextColumn.of(peers), "range": TextColumn.of(ranges)}
        broken = {at: rows.broken[row] for at, row in enumerate(indices) if row in rows.broken}
        yield Rows(rows.line[index], cells, broken, rows.unended)


def _filled_cells(
    rows: Rows,
    labels: list[str],
    titles: dict[str, str],
    listed: set[str],
    unmirrored: dict[tuple[str, str], str],
    notes: Notes,
) -> Iterator[tuple[int, str, str]]:
    """Each one's row, its column's node and its text. All cells of a broken row count."""
    columns = [rows.cells[_NODE_PREFIX + title].strings for title in titles.values()]
    for at, row in enumerate(zip(*columns, strict=True)):
        label = labels[at] if labels else ""
        in_matrix = label in titles and "time" not in rows.cells
        if _SUMMARIES.fullmatch(label) and not (in_matrix or normalised_id(label) in listed):
            notes.count("of a spreadsheet's totals")
            continue
        for id_, cell in zip(titles, row, strict=True):
            if at not in rows.broken and (id_ == label or not cell.strip()):
                continue
            if in_matrix:
                if unmirrored.pop((id_, label), None) == cell:
                    continue  # one measurement, written twice
                unmirrored[label, id_] = cell
            yield at, id_, cell


def _node_columns(
    table: Table, labels: list[str], listed: set[str], notes: Notes
) -> dict[str, str]:
    """The nodes' titles, by id. Outside a matrix, an unlisted one may be a signal's strength."""
    titles = [
        name.removeprefix(_NODE_PREFIX) for name in table.columns if name.startswith(_NODE_PREFIX)
    ]
    spelling = match_ids(titles, list(dict.fromkeys(labels)), table.name, Notes())
    if "time" in table.columns or len(spelling) < len(titles):  # a tag a1 is not the anchor A1
        spelling = {}
    ids = {spelling.get(title, title): title for title in titles}
    known = {id_: title for id_, title in ids.items() if normalised_id(id_) in listed}
    if len(known) < 2 or set(labels) & set(ids):
        return ids
    if others := [id_ for id_ in ids if id_ not in known]:
        notes.warn(f"{table.name}: columns that name no listed node were ignored: {named(others)}")
    return known


def _id_in(title: str) -> str:
    """As in `A0`, `A0 (mm)`, `range_A0` or `d0`."""
    match = _TITLE.fullmatch(title)
    return match[1] if match and match[1] else title

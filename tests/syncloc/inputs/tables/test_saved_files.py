"""Files as people save them give the rows of a clean one, or one message that names the cause."""

import re
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.errors import InputError
from syncloc.inputs.recordings import node_index
from syncloc.inputs.recordings.reader import Reader
from syncloc.inputs.tables.files import unpack
from syncloc.inputs.tables.header import parse_renames
from tests.recorded_rows import rows_read

CLEAN = "time,from,to,range\n1738324800.25,Küche,007,8.246\n1738324801.5,=tag,007,1250.5\n"
ROWS = [
    (1738324800_250000000000, "Küche", "007", 8.246),
    (1738324801_500000000000, "=tag", "007", 1250.5),
]
SEMICOLONS = CLEAN.replace(",", ";")
SAVED = {
    "clean": CLEAN,
    **{
        code: CLEAN.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "decimal commas": "sep=;\n" + SEMICOLONS.replace(".", ","),
    "grouped": SEMICOLONS.replace(".", ",").replace("1250", "1.250"),
    "quoted thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "titles": "Site survey, day 2\n\n" + CLEAN.replace("time,from", "TIME,From"),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n# a note\n"),
    "appended": CLEAN.replace("6\n", "6\ntime,from,to,range\n"),
    "more columns": CLEAN.replace("\n", ',"two\nlines"\n').replace('"two\nlines"', "note", 1),
    "protected": CLEAN.replace("=tag", "'=tag"),
    "units": "Time [ms],from,to,Range (mm)\n1738324800250,Küche,007,8246\n"
    "1738324801500,=tag,007,1250500\n",
    "iso": CLEAN.replace("1738324800.25", "2025-01-31T12:00:00.25Z").replace(
        "1738324801.5", "2025-01-31 13:00:01.5+01:00"
    ),
}


def rows_of(source, **options):
    return [row[1:5] for row in rows_read(Reader(source, **options))]


@pytest.mark.parametrize("piece", [unpack.READ_BYTES, 3])
@pytest.mark.parametrize("name", SAVED)
def test_saved_forms_read_alike_however_the_bytes_arrive(saved, monkeypatch, name, piece):
    monkeypatch.setattr(unpack, "READ_BYTES", piece)
    assert rows_of(saved(SAVED[name])) == ROWS


def test_a_guessed_code_page_is_mentioned(saved):
    opened = Reader(saved(SAVED["cp1252"]))
    list(rows_read(opened))
    assert "Windows-1252" in opened.notes.warnings[0]


def test_other_column_names_are_mapped_with_their_units(saved):
    path = saved("time,Tag,to,Distance (cm),range\n1,a,b,250,far\n")
    assert rows_of(path, columns=parse_renames(["from=tag,range=Distance"])) == [
        (10**12, "a", "b", 2.5)
    ]


def test_tables_in_memory_read_like_files():
    table = {"time": ["1", Decimal(2)], "from": "aa", "to": np.array([7.0, 8.0]), "range": [3, 4.5]}

    class Frame:
        columns = tuple(table)
        __getitem__ = staticmethod(table.__getitem__)

    records = [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
    for source in (table, Frame(), records):
        assert rows_of(source) == [(10**12, "a", "7", 3.0), (2 * 10**12, "a", "8", 4.5)]
    with pytest.raises(InputError, match="measurements: row 2: range"):
        rows_of(table | {"range": [3, "far"]})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (b"PK\x03\x04", "workbook"),
        ("Log\ntime,from,to,length\n", "line 2: no column range"),
        ("from,to,range,Range (mm)\n", "line 1: columns 3 and 4 are both"),
        ("from,to,range (yd)\n", "line 1: `range` cannot be in 'yd'"),
        ("from,to,range\n\na,b,far\n", "line 3: range: 'far' is not a number"),
        ("from,to,range\na,b,3,5\n", "line 2: 4 cells.*decimal comma"),
        ("from\tto\trange\na\tb\t1,234\n", "line 2: .*may be 1.234 or 1234"),
        ('from,to,range\na,b,1\n"a,b,2\na,b,3\n', "line 3: a quote is never closed"),
        (
            "time,from,to,range\n01/02/2025 10:00,a,b,1\n05/07/2025 10:00,a,b,1\n",
            "line 3: time: .*year first",
        ),
        ("from,to,tx,rx\na,b,1.63438E+11,5\n", "line 2: tx: .*lost digits"),
        ("from,to,tx,rx\na,b,1e999999,5\n", "line 2: tx: .*too large"),
        ("from,to,tx,rx\na,b,163437892608,5\n", "line 2: .*whole numbers.*--tick"),
        ("from,to,tx (ticks),rx\n", "--tick"),
        ("from,to,t1,t2,t3,t4,t5\n", "t5 and t6"),
        ("from,to,range,sigma\na,b,1,-1\n", "line 2: sigma"),
        (f"from,to,range\n{'a' * 65},b,1\n", "line 2: from: .*limit of 64"),
        pytest.param("from,to,range\n" + "a" * 200_000, "line 2: longer than the limit", id="long"),
    ],
)
def test_a_bad_file_names_its_line_and_the_cause(saved, content, message):
    with pytest.raises(InputError, match=f"log.csv: .*{message}"):
        list(Reader(saved(content)).blocks(timed="time" in str(content)))


def test_limits_refuse_before_the_work(saved, monkeypatch):
    path = saved(CLEAN)
    monkeypatch.setattr(node_index, "MAX_NODES", 2)
    with pytest.raises(InputError, match="line 3: more nodes than the limit"):
        rows_of(path)
    monkeypatch.setattr(unpack, "MAX_FILE_BYTES", 10)
    with pytest.raises(InputError, match="larger than the limit"):
        Reader(path)


@given(
    st.integers(1, 10**22).filter(lambda it: it % 10**12),
    st.sampled_from(["{}.{:012}", "{},{:012}0000", "+{}.{:012}e0"]),
)
def test_decimal_stamps_are_exact(stamp_ps, form):
    cell = form.format(*divmod(stamp_ps, 10**12))
    (row,) = rows_read(Reader({"from": ["a"], "to": ["b"], "tx": [cell], "rx": [cell]}))
    assert row.stamps_ps == (stamp_ps, stamp_ps)


@given(
    st.sampled_from(["time,from,to,range", "from,to,tx,rx", "from;to;t1;t2;t3;t4;t5;t6;time", ""]),
    st.text('019.,,,;;;\n\n"-e:# a\t\0é', max_size=80),
    st.sampled_from([None, "dw1000"]),
)
def test_any_text_gives_rows_or_an_input_error(tmp_path_factory, header, body, tick):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text(f"{header}\n{body}", "utf-8")
    try:
        rows = list(rows_read(Reader(path, tick=tick)))
    except InputError as error:
        assert "any.csv" in str(error)
    else:
        assert all(row.sender != row.receiver and isinstance(row.time_ps, int) for row in rows)


def test_large_stamps_as_floats_are_mentioned():
    opened = Reader([{"from": "a", "to": "b", "tx": 1.7e9 + 0.25, "rx": 1.7e9 + 0.5}])
    assert "lose digits" in opened.notes.warnings[0]

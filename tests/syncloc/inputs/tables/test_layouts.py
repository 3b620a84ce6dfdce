"""Any layout, prefix, unit, encoding and packing of one set of ranges gives the same rows."""

import bz2
import gzip
import io
import json
import lzma
import re
import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import syncloc
from protocol.errors import InputError
from syncloc.inputs.recordings.reader import Reader
from syncloc.inputs.tables.files import unpack
from tests.recorded_rows import NODES, ROOM, TAG_M, rounds_m, rows_read, table_of

IDS = ["1A2B", "2C3D", "3E4F", "4A5B"]
PLACES = list(ROOM.values())
UNITS = {"m": 1, "cm": 100, "mm": 1000}


def pairs(row):
    return zip(IDS, row, strict=True)


def cell(range_m, unit):
    return f"{range_m * UNITS[unit]:.{2 * (unit == 'm')}f}"


def long(header, form):
    return lambda unit: (
        [header.format(unit)],
        lambda k, row: [form.format(id_, cell(it, unit)) for id_, it in pairs(row)],
    )


def wide(unit):
    header = ";".join(f"{id_} ({unit})" for id_ in IDS)
    return [header], lambda k, row: [";".join(cell(it, unit).replace(".", ",") for it in row)]


def objects(unit):
    line = '{{"tag": "tag", "anchor": "{}", "distance_{}": {}, "rssi": {{"dBm": -80}}}}'
    return [], lambda k, row: [line.format(id_, unit, cell(it, unit)) for id_, it in pairs(row)]


def nested(unit):
    def line(k, row):
        ranges = [{"anchor": id_, f"range_{unit}": cell(it, unit)} for id_, it in pairs(row)]
        return [json.dumps({"head": {"tag": "tag"}, "ranges": ranges})]

    return [], line


def les(k, row):
    entries = zip(pairs(row), PLACES, strict=True)
    return [" ".join(f"{id_}[{x:.2f},{y:.2f},0.00]={it:.2f}" for (id_, it), (x, y) in entries)]


def lec(k, row):
    entries = enumerate(zip(pairs(row), PLACES, strict=True))
    cells = [f"AN{n},{id_},{x:.2f},{y:.2f},0.00,{it:.2f}" for n, ((id_, it), (x, y)) in entries]
    return [",".join(["DIST,4", *cells])]


def makerfabs(k, row):
    return [json.dumps({"links": [{"A": id_, "R": f"{it:.2f}"} for id_, it in pairs(row)]})]


def arduino(k, row):
    return [f"from: {id_}\t Range: {it:.2f} m\t RX power: -71.88 dBm" for id_, it in pairs(row)]


def mauwb(k, row):
    ranges, anchors = (
        ",".join(cell(it, "cm") for it in row),
        ",".join(str(int(it, 16)) for it in IDS),
    )
    return [f"AT+RANGE=tid:0,mask:0F,seq:{k},range:({ranges},0,0),ancid:({anchors},-1,-1)"]


def cdk(k, row):
    head = f"SESSION_INFO_NTF: {{session_handle=1, sequence_number={k}, block_index={k}"
    entry = ' [mac_address=0x{}, status="SUCCESS", distance[cm]={}, RSSI[dBm]=-66.5]'
    entries = ";\n".join(entry.format(id_, cell(it, "cm")) for id_, it in pairs(row))
    return f"{head}, n_measurements=4\n{entries}}}".split("\n")


def cdk_json(k, row):
    results = [
        {"Addr": f"0x{id_}", "Status": "Ok", "D_cm": round(it * 100)} for id_, it in pairs(row)
    ]
    return [json.dumps({"Block": k, "results": results}, separators=(",", ":"))]


DEVICES = [les, lec, makerfabs, arduino, mauwb, cdk, cdk_json]
# Each gives a layout's first lines, and a function for the lines of one round.
LAYOUTS = {
    "ours": long("from,to,range_{}", "tag,{},{}"),
    "aliases": long("Tag ID\tAnchor\tDistance [{}]\trssi", "tag\t{}\t{}\t-80"),
    "no from": long("anchor,range ({})", '"{}",{}'),
    "spaces": long("from to range_{}", "tag   {} {}"),
    "wide": wide,
    "json": objects,
    "nested json": nested,
} | {it.__name__: lambda unit, it=it: (["dwm> boot 1.2", ""], it) for it in DEVICES}
PREFIXES = {
    "none": lambda at: "",
    "arduino": lambda at: f"{at:%H:%M:%S.%f}"[:-3] + " -> ",
    "platformio": lambda at: f"{at:%H:%M:%S.%f}"[:-3] + " > ",
    "minicom": lambda at: f"[{at:%Y-%m-%d %H:%M:%S.%f}] ",
    "tera term": lambda at: f"[{at:%a %b %d %H:%M:%S.%f %Y}] ",
    "ts": lambda at: f"{at:%b %d %H:%M:%S.%f} ",
    "unix": lambda at: f"{(at - datetime(1970, 1, 1)).total_seconds():.6f} ",
    "logging": lambda at: f"{at:%Y-%m-%d %H:%M:%S,%f}"[:-3] + " - uwb - INFO - ",
    "windows": lambda at: f"{at:%m/%d/%Y %I:%M:%S.%f %p}\t",
    "ros": lambda at: f"[INFO] [{(at - datetime(1970, 1, 1)).total_seconds():.9f}]: ",
    "syslog": lambda at: f"{at:%b %d %H:%M:%S.%f} pi uwb[412]: ",
    "seconds": lambda at: f"{(at - START).total_seconds():.3f} ",
    "grabserial": lambda at: f"[{(at - START).total_seconds():.6f} 0.000102] ",
}
START = datetime(2026, 3, 2, 23, 59, 59, 500_000)  # so that midnight passes


def zipped(data):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("notes.txt", "measured in the hall")
        archive.writestr("log.txt", data)
    return file.getvalue()


def log_of(layout, range_m, unit="m", prefix="none", wrap=str):
    first, lines_of = LAYOUTS[layout](unit)
    rounds = [first, *(lines_of(k, row) for k, row in enumerate(range_m.tolist()))]
    times = [START + timedelta(seconds=0.25 * max(k - 1, 0)) for k in range(len(rounds))]
    return [PREFIXES[prefix](times[k]) + wrap(line) for k, it in enumerate(rounds) for line in it]


def nodes_of(layout):
    spelt = {"mauwb": lambda it: str(int(it, 16))}.get(layout, str)
    return [node | {"id": spelt(id_)} for id_, node in zip(IDS, NODES, strict=True)]


def as_bytes(line):
    return repr(f"{line}\r\n".encode())


def check_rows(path, layout, range_m, prefix):
    reader = Reader(path, nodes_of(layout), interval=0.25 if prefix == "none" else None)
    rows = list(rows_read(reader))
    assert not reader.notes.set_aside
    assert [row.range_m for row in rows] == range_m.ravel().tolist()
    assert [row.time_ps - rows[0].time_ps for row in rows] == [
        k // 4 * 250 * 10**9 for k in range(range_m.size)
    ]
    ids = [node["id"] for node in nodes_of(layout)] * len(range_m)
    assert [(row.sender, row.receiver.removeprefix("0x")) for row in rows] == [
        ("tag", id_) for id_ in ids
    ]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_prefix_is_the_time_of_every_layout(saved, layout):
    range_m = rounds_m()[:4]
    for prefix in PREFIXES:
        path = saved("\n".join([*log_of(layout, range_m, prefix=prefix), ""]))
        check_rows(path, layout, range_m, prefix)


@settings(max_examples=150)
@given(
    st.sampled_from(list(LAYOUTS)),
    st.sampled_from(list(UNITS)),
    st.sampled_from(list(PREFIXES)),
    st.sampled_from([str, as_bytes]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
    st.sampled_from([bytes, gzip.compress, bz2.compress, lzma.compress, zipped]),
    st.sampled_from([unpack.READ_BYTES, 61]),
    st.integers(0, 1000),
)
def test_any_way_of_saving_gives_the_same_rows(
    tmp_path_factory, layout, unit, prefix, wrap, ending, encoding, pack, piece, seed
):
    range_m, path = rounds_m(seed=seed)[:4], tmp_path_factory.getbasetemp() / "saved"
    text = ending.join([*log_of(layout, range_m, unit, prefix, wrap), ""])
    path.write_bytes(pack(text.encode(encoding)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(unpack, "READ_BYTES", piece)
        check_rows(path, layout, range_m, prefix)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_log_that_is_cut_anywhere_gives_no_wrong_range(saved, layout):
    range_m = rounds_m([TAG_M] * 12)
    text = "\n".join(log_of(layout, range_m))
    for end in range(len(text) - 45, len(text), 2):
        reader = Reader(saved(text[:end]), nodes_of(layout), interval=1)
        found = [row.range_m for row in rows_read(reader)]
        assert len(found) >= range_m.size - 12
        assert found == range_m.ravel().tolist()[: len(found)]


@pytest.mark.parametrize("layout", ["ours", "wide", "json", "lec", "arduino", "mauwb", "cdk"])
def test_solve_and_track_find_the_tag(saved, layout):
    path = saved("\n".join([*log_of(layout, rounds_m(), "mm", "minicom", as_bytes), ""]))
    for command in (syncloc.solve, syncloc.track):
        result = command(path, nodes_of(layout))
        assert result.nodes[-1].position == pytest.approx(TAG_M, abs=0.06)


def test_a_last_line_without_its_ending_is_dropped_only_if_it_is_broken(saved):
    lines = "time,from,to,range\n" + "".join(f"{k}.5,a,b,4.1{k}\n" for k in range(9))
    for last in ("2026-12-20T10:0", '9.5,"a","', "9.5,a,b,4.", "9.5,a,b,4.1", "9.5,a,b"):
        reader = Reader(saved(lines + last))
        assert len(list(rows_read(reader))) == 9
        assert (reader.notes.set_aside, reader.notes.warnings) == ({"cut short": 1}, [])
    reader = Reader(saved(lines + "9.5,a,b,4.19"))
    assert len(list(rows_read(reader))) == 10
    assert "line 11: has no line ending" in reader.notes.warnings[0]


def test_a_compressed_log_that_is_cut_keeps_its_start(saved):
    lines = log_of("ours", rounds_m([TAG_M] * 2000))
    reader = Reader(saved(gzip.compress("\n".join(lines).encode())[:-2000]), interval=1)
    assert 4000 < len(list(rows_read(reader))) < 8000
    assert "cut short" in reader.notes.warnings[0]


def test_unpacked_bytes_count_against_the_limit(saved, monkeypatch):
    monkeypatch.setattr(unpack, "MAX_FILE_BYTES", 10_000)
    with pytest.raises(InputError, match="larger than the limit"):
        list(Reader(saved(gzip.compress(b"from,to,range\n" + b"a,b,1\n" * 10_000))).blocks())


@pytest.mark.parametrize("corner", ["", "id", "from\\to"])
def test_a_matrix_gives_each_pair_once(saved, corner):
    places = ROOM | {"T0": TAG_M}
    lines = [",".join([corner, *places])]
    for id_, place in places.items():
        lines.append(
            ",".join([id_, *(f"{np.hypot(*np.subtract(place, it)):.3f}" for it in places.values())])
        )
    path = saved("\n".join(lines) + "\n")
    result = syncloc.solve(path, NODES)
    assert result.nodes[-1].position == pytest.approx(TAG_M, abs=0.01)
    assert ([link.measurements for link in result.links], result.set_aside) == ([1] * 10, {})
    assert sum(map(len, Reader(path).blocks())) == 10
    edited = saved("\n".join([lines[0].lower(), *lines[1:], "Total" + ",40" * 5]) + "\n")
    again = syncloc.solve(edited, NODES)
    assert (again.nodes, again.set_aside) == (result.nodes, {"of a spreadsheet's totals": 1})


def test_a_wide_table_may_name_its_tags_and_hold_gaps_and_other_columns(saved):
    reader = Reader(saved("t,tag,d_A0,d_A1,rssi\n1,u,2.5,,-80\n2,v,3.5,4.5,-81\n"), NODES)
    assert [row[2:5] for row in rows_read(reader)] == [
        ("u", "A0", 2.5),
        ("v", "A0", 3.5),
        ("v", "A1", 4.5),
    ]
    assert "ignored: rssi" in reader.notes.warnings[0]


def test_one_workbook_may_hold_the_nodes_and_the_ranges(tmp_path):
    book = openpyxl.Workbook()
    for row in [("Hall, day 2",), (), ("Name", "X", "Y"), *(it.values() for it in NODES)]:
        book.active.append(list(row))
    sheet = book.create_sheet("ranges")
    sheet.append(["Timestamp", "Tag", "Anchor", "Distance"])
    for row in table_of(rounds_m()):
        sheet.append([START + timedelta(seconds=row["time"]), 7, row["to"], row["range"]])
    book.save(path := tmp_path / "site.xlsx")
    result = syncloc.track(path, path)
    assert (result.nodes[-1].id, result.duration_s) == ("7", pytest.approx(0.9))
    assert result.nodes[-1].position == pytest.approx(TAG_M, abs=0.06)
    assert any("site.xlsx: ranges was read" in it for it in result.warnings)


@pytest.mark.parametrize("indent", [None, 2])
def test_a_json_array_is_a_table_too(saved, indent):
    ranges = saved(json.dumps(table_of(rounds_m()), indent=indent), "ranges.json")
    result = syncloc.solve(ranges, saved(json.dumps(NODES, indent=indent), "nodes.json"))
    assert result.nodes[-1].position == pytest.approx(TAG_M, abs=0.05)
    assert sum(link.measurements for link in result.links) == 40


def test_json_may_have_a_key_for_each_anchor(saved, monkeypatch):
    monkeypatch.setattr(unpack, "READ_BYTES", 8)
    text = '{"t":1,"ranges":{"A0":2.5,"A1":3.5}}\n{"t":2,"ranges":{"A3":4.5}}\n'
    rows = rows_read(Reader(saved(text), NODES))
    assert [row[3:5] for row in rows] == [("A0", 2.5), ("A1", 3.5), ("A3", 4.5)]


def test_a_logger_may_count_milliseconds(saved):
    lines = [f"I ({5230 + 100 * k}) uwb: {les(k, row)[0]}\n" for k, row in enumerate(rounds_m())]
    with pytest.raises(InputError, match="--columns time_ms=time"):
        syncloc.track(path := saved("".join(lines)))
    assert syncloc.track(path, columns={"time_ms": "time"}).duration_s == 0.9


@pytest.mark.parametrize("first", ["2026-12-20 10:00:00", "1797760800123", "1.250"])
def test_a_first_cell_is_no_prefix(saved, first):
    (row,) = rows_read(Reader(saved(f"from,to,range\n{first},b,2.5\n"), interval=1))
    assert row.sender == first


def test_json_keeps_every_digit_of_a_stamp(saved):
    line = '{"from":"a","to":"b","tx":1790000000.000000000123,"rx":1790000000.000000010124}\n'
    (row,) = rows_read(Reader(saved(line)))
    assert row.stamps_ps[1] - row.stamps_ps[0] == 10_001


def test_height_is_z(saved):
    nodes = "name,x,y,height\nA0,0,0,2.9\nA1,12.5,0,3\nA2,12.5,8.25,2.9\nA3,0,8.25,3\ntag,,,0.3\n"
    anchors_m = np.c_[PLACES, [2.9, 3, 2.9, 3]]
    ranges = table_of(np.linalg.norm(anchors_m - [1.5, 1, 0.3], axis=1)[None])
    assert syncloc.solve(ranges, saved(nodes)).nodes[-1].position == pytest.approx(
        [1.5, 1, 0.3], abs=0.01
    )


def test_a_column_that_may_name_the_tags_is_mentioned(saved):
    reader = Reader(saved("device,anchor,range\nu,A0,2.5\n"))
    assert re.search("no column from.*device.*--columns", reader.notes.warnings[0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0.000,T0,A0,4.10\n", "line 1: .*no header.*such as time,from,to,range$"),
        ("A0,A1,12.5\n", "no header.*such as from,to,range$"),
        ("tag,anchor,tx,rx\nt,a,1.5,2.5\n", "no column"),
        ("time,x,y,z\n1,2,3,4\n", "no column"),
        ('{"who":"a","to":"b","far":1}\n', "no column .*range"),
        ('{"to":"b","range":1}\n{"to":"b","ra\n{}\n', "line 2: not a JSON object"),
        ("dwm> lep\nPOS,2.57,2.00,1.67,97\n", "line 2: .*no ranges.*type lec"),
        ("POS,0,4D82,1.23,2.34,0.50,64,x0A\n", "listener.*type lec"),
        ("10:00:00.1 ->  0) 4D82[nan,nan,nan,0,x0B]\n", "listener.*type lec"),
        (b"@\x01\x01@\x01\x01", "binary mode.*twice"),
        (gzip.compress(b"from,to,range\n", mtime=0)[:10] + b"\xff" * 9, "cannot be unpacked"),
        (b"\xd0\xcf\x11\xe0", "save it as .xlsx or CSV"),
    ],
)
def test_what_cannot_be_read_is_named_with_its_fix(saved, content, message):
    with pytest.raises(InputError, match=message):
        list(Reader(saved(content), NODES).blocks())

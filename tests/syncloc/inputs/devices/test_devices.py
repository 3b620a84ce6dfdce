"""What is particular to each device. Their usual reports are in `tables/test_layouts`."""

import pytest

from syncloc.inputs.devices import log, makerfabs
from syncloc.inputs.notes import Notes
from syncloc.inputs.recordings.reader import Reader
from tests.recorded_rows import rows_read

LES = "0A1F[0.00,0.00,2.20]=3.41 12C4[6.00,0.00,2.20]=4.87 le_us=2410 est[2.10,2.35,0.95,88]"
LEC = "DIST,2,AN0,0A1F,0.00,0.00,2.20,3.41,AN1,12C4,6.00,0.00,2.20,4.87,POS,2.10,2.35,0.95,88"
LINKS = '{"links":[{"A":"1782","R":"2.3"}]}'


def read(path):
    reader = Reader(path, interval=1)
    rows = [(row.time_ps // 10**12, *row[2:5]) for row in rows_read(reader)]
    return rows, reader.notes.set_aside


def test_mauwb_has_several_tags_masks_and_a_count_that_wraps(saved):
    lines = [
        "AT+RANGE=tid:1,mask:04,seq:254,range:(77,0,30,0),rssi:(0.00,0.00,-77.93,0.00)",
        "AT+RANGE=tid:0,mask:81,seq:9,range:(5,0,0,0,0,0,0,107),ancid:(8,-1,-1,-1,-1,-1,-1,15)",
        "AT+RANGE=tid:1,mask:01,seq:255,range:(12AT+RANGE=tid:1,mask:01,seq:0,range:(12,0)",
        "AT+RANGE=tid:1,mask:01,seq:1,range:(250,0),ancid:(3,-1)",
        "AT+RANGE=tid:1,mask:01,seq:2,range:(250,0),ancid:(3",
        '{"id":2,"range":[0,140,0]}',
    ]
    assert read(saved("\r\n".join(lines))) == (
        [
            (0, "tag1", "2", 0.3),
            (0, "tag", "8", 0.05),
            (0, "tag", "15", 1.07),
            (3, "tag1", "3", 2.5),
            (3, "tag2", "1", 1.4),
        ],
        {"unreadable": 2},
    )


def test_a_dwm3001cdk_report_counts_only_if_it_is_whole(saved):
    def report(block, *entries, count=2):
        head = f"SESSION_INFO_NTF: {{session_handle=1, sequence_number=1, block_index={block}"
        return f"{head}, n_measurements={count}" + ";".join(f"\r\n\r {it}" for it in entries)

    good = '[mac_address=0x0001, status="SUCCESS", distance[cm]=91, loc_az=24.90]'
    failed = '[mac_address=0x0002, status="RX_TIMEOUT"]'
    reports = [good + "}", report(7, good, failed) + "}", report(8, good), report(9, good) + "}"]
    reports += [report(10, failed, good) + "}", "ok", report(11, good)]
    assert read(saved("\r\n".join(reports))) == (
        [(0, "tag", "0x0001", 0.91), (3, "tag", "0x0001", 0.91)],
        {"failed rangings": 2, "unreadable": 3},
    )


def test_arduino_rounds_begin_where_an_anchor_repeats(saved):
    line = "from: {}\t Range: {} m\t RX power: -71.88 dBm".format
    lines = ["ranging init; 1 device added ! ->  short:84", line(84, "1.50"), line("B", "2.50")]
    lines += [line(84, "1.60"), line("B", "ovf"), line(84, "1")[:18] + line(84, "9.00")]
    lines += ['{"links":[{"A":"84","R":"1.6"}]}', line(84, "1.70")]
    assert read(saved("\n".join(lines))) == (
        [(0, "tag", "84", 1.5), (0, "tag", "B", 2.5), (1, "tag", "84", 1.6), (2, "tag", "84", 1.7)],
        {"failed rangings": 1, "unreadable": 1},
    )


def test_ranges_may_follow_a_long_stretch_of_positions(saved):
    text = "POS,2.57,2.00,1.67,97\n" * 3000 + "dwm> lec\nDIST,1,AN0,0A1F,0.00,0.00,2.20,3.41\n"
    assert read(saved(text))[0] == [(0, "tag", "0A1F", 3.41)]


def test_the_rest_of_a_cut_range_is_no_time(saved):
    entry = "12C4[6.00,0.00,2.20]=4.87"
    assert read(saved(f"3.41 {entry}\n41 {entry}\n{entry}\n")) == (
        [(0, "tag", "12C4", 4.87)],
        {"unreadable": 2},
    )


def test_a_table_with_a_column_of_raw_lines_stays_a_table(saved):
    text = 'time,from,to,range,raw\n5,u,a,2.5,"DIST,1,AN0,0A1F,0.00,0.00,2.20,3.41"\n'
    assert read(saved(text))[0] == [(5, "u", "a", 2.5)]


def test_a_sender_that_is_forgotten_leaves_nothing_behind(monkeypatch):
    monkeypatch.setattr(log, "MAX_SENDERS", 10)
    device_log = log.DeviceLog(map(str, range(50)).__next__, Notes())
    batches = iter([['{"links":[]}']] * 50)
    assert not list(device_log.table("radio", batches, 0, makerfabs.DEVICE).blocks)
    assert len(device_log._senders) == len(device_log._reports) == 10


@pytest.mark.parametrize(("line", "position"), [(LES, " le_us"), (LEC, ",POS")])
def test_dwm1001_reports_survive_prompts_and_spliced_lines(saved, line, position):
    lines = ["dwm> les", f"dwm> {line}", line[:32] + line, line.partition(position)[0], "dwm> "]
    reader = Reader(saved("\r\n".join(lines)))
    rows = [row[1:5] for row in rows_read(reader)]
    ranges = [("0A1F", 3.41), ("12C4", 4.87)]
    assert rows == [(at_ps, "tag", *it) for at_ps in (0, 2 * 10**11) for it in ranges]
    assert reader.anchors == {"0A1F": (0, 0, 2.2), "12C4": (6, 0, 2.2)}
    assert reader.notes.set_aside == {"unreadable": 1}


@pytest.mark.parametrize("between", ["", "\r\n"])
def test_makerfabs_objects_need_no_delimiter(saved, between):
    objects = [LINKS, '{"links":[]}', LINKS.replace("2.3", "x"), LINKS]
    reader = Reader(saved(between.join(objects)))
    rows = [row[1:5] for row in rows_read(reader)]
    assert rows == [(0, "tag", "1782", 2.3), (3 * 10**12, "tag", "1782", 2.3)]
    assert reader.notes.set_aside == {"unreadable": 1}

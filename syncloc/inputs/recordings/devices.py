"""What a DWM1001 shell (`les`, `lec`) or a Makerfabs ESP32 UWB tag prints, as a table of ranges."""

import json
import math
import re
import time
from collections.abc import Iterator, Sequence

from syncloc.inputs.tables.header import Column
from syncloc.inputs.tables.lines import tidy
from syncloc.inputs.tables.notes import UNREADABLE, Notes
from syncloc.inputs.tables.table import RawBlock, Table

TAG = "tag"  # neither device prints its own id
REPORT_S = 0.1  # nor the time; this is their fastest rate

Point = tuple[float, float, float]
Report = list[tuple[str, str, Point | None]]  # an anchor's id, its range and its place

_NUMBER = r"(-?\d{1,7}\.\d+)"
_POINT = f"{_NUMBER},{_NUMBER},{_NUMBER}"
_LES = rf"([0-9A-Fa-f]{{4}})\[{_POINT}\]={_NUMBER}"
_LEC = rf",AN\d+,([0-9A-Fa-f]{{4}}),{_POINT},{_NUMBER}"
_LES_LINE = re.compile(rf"(?:{_LES}\s*)+(?:le_us=\d+\s*)?(?:est\[[^\[\]]*\])?")
_LEC_LINE = re.compile(rf"DIST,(\d{{1,3}})(?:{_LEC})*(?:,POS(?:,[^,]*){{4}})?")
_SIGN = re.compile(r'\[[-\d.,]+\]=|DIST,\d|,AN\d+,[0-9A-Fa-f]{4},|"links"\s*:')
_PROMPT = re.compile(r"^(?:\s*dwm>)*\s*")


def is_report(line: str) -> bool:
    """Whether the line is, or was meant to be, a device's report."""
    return bool(_SIGN.search(line))


def device_table(
    batches: Iterator[list[str]], name: str, live: bool, anchors: dict[str, Point], notes: Notes
) -> Table:
    """Reports are `REPORT_S` apart, or as they arrive if that is later. Fills in `anchors`."""
    header = ("time", "from", "to", "range")
    columns = {title: Column(place, "") for place, title in enumerate(header)}
    return Table(
        name, "line", "ranges", columns, header, ",", _blocks(batches, live, anchors, notes)
    )


def _blocks(
    batches: Iterator[list[str]], live: bool, anchors: dict[str, Point], notes: Notes
) -> Iterator[RawBlock]:
    number, time_s, start_s = 0, -REPORT_S, time.monotonic()
    for lines in batches:
        numbers: list[int] = []
        rows: list[Sequence[str]] = []
        arrival_s = round(time.monotonic() - start_s, 2) if live and number else 0.0
        for line in lines:
            number += 1
            if not is_report(line):
                continue
            time_s = max(time_s + REPORT_S, arrival_s)
            report = _makerfabs(line) if '"links"' in line else _dwm1001(line)
            notes.count(UNREADABLE, report is None)
            for id_, range_m, place in report or ():
                numbers.append(number)
                rows.append((f"{time_s:.3f}", TAG, id_, range_m))
                if place:
                    anchors[id_] = place
        if rows:
            yield numbers, rows


def _dwm1001(line: str) -> Report | None:
    """A line that is cut or spliced is dropped whole, since a number in it may be cut too."""
    line = _PROMPT.sub("", tidy(line)).removesuffix("dwm>").strip()
    if match := _LEC_LINE.fullmatch(line):
        found = re.findall(_LEC, line)
        if len(found) != int(match[1]):
            return None
    elif _LES_LINE.fullmatch(line):
        found = re.findall(_LES, line)
    else:
        return None
    if any(len(parts[4].partition(".")[2]) != 2 for parts in found):
        return None
    return [(id_.upper(), r, (float(x), float(y), float(z))) for id_, x, y, z, r in found]


def _makerfabs(line: str) -> Report | None:
    try:
        links = json.loads(line[line.index("{") :])["links"]
        found = [(str(link["A"]), float(link["R"])) for link in links]
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        return None
    if not all(re.fullmatch(r"\w{1,16}", id_) and math.isfinite(r) for id_, r in found):
        return None
    return [(id_, repr(range_m), None) for id_, range_m in found]

"""Makerfabs' MaUWB: the AT+RANGE report, and the JSON that its get_range sketch makes of that."""

import re

from syncloc.inputs.devices.device import Device, Report

INTERVAL_S = 0.64  # the maker's sketches set 64 slots of 10 ms
_INTEGERS = r"-?\d{1,10}(?:, ?-?\d{1,10})*"
_SIGNATURE = re.compile(r'AT\+RANGE=tid:|\{"id":\d+,"range":\[')
_LINE = re.compile(
    r"AT\+RANGE=tid:(?P<tid>\d{1,3}), ?mask:(?P<mask>[0-9A-Fa-f]{1,4}), ?seq: ?(?P<seq>\d{1,9}),"
    rf" ?range: ?\((?P<range>{_INTEGERS})\)"
    rf"(?:, ?ancid:\((?P<ancid>{_INTEGERS})\)|, ?(?!ancid)\w+:(?:\([^()]*\)|[\w.-]+))*$"
)
_JSON = re.compile(rf'\{{"id":(\d{{1,3}}),"range":\[({_INTEGERS})\]\}}')


def _parse(line: str) -> Report | None:
    if len(_SIGNATURE.findall(line)) != 1:
        return None
    if match := _JSON.search(line):
        found = [(str(slot), cm / 100) for slot, cm in enumerate(_integers(match[2])) if cm]
        return Report(found, tag=_tag(match[1]))
    if not (match := _LINE.search(line)):
        return None
    ranges_cm, mask = _integers(match["range"]), int(match["mask"], 16)
    # Older firmware has no `ancid`: there an anchor's id is its slot.
    anchors = _integers(match["ancid"]) if match["ancid"] else range(len(ranges_cm))
    if len(anchors) != len(ranges_cm):
        return None
    slots = [slot for slot, anchor in enumerate(anchors) if mask >> slot & 1 and anchor >= 0]
    found = [(str(anchors[slot]), ranges_cm[slot] / 100) for slot in slots]
    return Report(found, tag=_tag(match["tid"]), round=int(match["seq"]))


def _integers(text: str) -> list[int]:
    return list(map(int, text.split(",")))


def _tag(tid: str) -> str | None:
    """Tags and anchors are both numbered from 0, so a tag's number cannot be its id."""
    return f"tag{int(tid)}" if int(tid) else None


DEVICE = Device("MaUWB", INTERVAL_S, _SIGNATURE, _parse)

"""The shell of a DWM1001 tag, after `les` or `lec`."""

import re

from syncloc.inputs.devices.device import Device, Report

_NUMBER = r"(-?\d{1,7}\.\d+)"
_POINT = f"{_NUMBER},{_NUMBER},{_NUMBER}"
_LES = re.compile(rf"([0-9A-Fa-f]{{4}})\[{_POINT}\]={_NUMBER}")
_LEC = re.compile(rf",AN\d+,([0-9A-Fa-f]{{4}}),{_POINT},{_NUMBER}")
_LES_LINE = re.compile(rf"(?:{_LES.pattern}\s*)+(?:le_us=\d+\s*)?(?:est\[[^\[\]]*\])?")
_LEC_LINE = re.compile(rf"DIST,(\d{{1,3}})(?:{_LEC.pattern})*(?:,POS(?:,[^,]*){{4}})?")
_PROMPT = re.compile(r"^(?:[A-Za-z][\w./-]*: ?)*(?:\s*dwm>)*\s*")  # after a logger's labels
_SIGNATURE = re.compile(r"\[[-\d.,]+\]=|DIST,\d|,AN\d+,[0-9A-Fa-f]{4},")

# `lep` on a tag, and `lec`, `lep` or `les` on a listener
_POSITION = re.compile(r"(?:POS,(?:\d+,\w{4},)?|\d+\) \w{4}\[)(?:(?:-?\d+\.\d+|-?nan),){3}\d")
POSITIONS_ONLY = (
    "these are a DWM1001's own positions, from `lep` or from a listener, and hold no ranges; "
    "connect to the tag itself, press Enter twice within a second, and type lec"
)
BINARY_MODE = (
    "these are the answers of a DWM1001 in its binary mode; "
    "press Enter twice within a second, and type lec"
)


def hint(line: str) -> str:
    """What to do about a line that the device prints in place of ranges, or ""."""
    if _POSITION.match(_PROMPT.sub("", line)):
        return POSITIONS_ONLY
    return BINARY_MODE if line.startswith("@\x01") else ""


def _parse(line: str) -> Report | None:
    """A line that is cut or spliced is dropped whole, since a number in it may be cut too."""
    line = _PROMPT.sub("", line).removesuffix("dwm>").strip()
    if match := _LEC_LINE.fullmatch(line):
        found = _LEC.findall(line)
        if len(found) != int(match[1]):
            return None
    elif _LES_LINE.fullmatch(line):
        found = _LES.findall(line)
    else:
        return None
    if any(len(parts[4].partition(".")[2]) != 2 for parts in found):
        return None
    return Report(
        [(id_.upper(), float(range_m)) for id_, *_, range_m in found],
        {id_.upper(): (float(x), float(y), float(z)) for id_, x, y, z, _ in found},
    )


DEVICE = Device("DWM1001", 0.1, _SIGNATURE, _parse)

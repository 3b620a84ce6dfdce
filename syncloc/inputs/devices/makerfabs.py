"""The tag sketch of Makerfabs' ESP32 UWB, which sends its links as JSON once a second."""

import json
import math
import re

from syncloc.inputs.devices.device import Device, Report


def _parse(line: str) -> Report | None:
    try:
        links = json.loads(line[line.index("{") :])["links"]
        found = [(str(link["A"]), float(link["R"])) for link in links]
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        return None
    if not all(re.fullmatch(r"\w{1,16}", id_) and math.isfinite(r) for id_, r in found):
        return None
    return Report(found)


DEVICE = Device("Makerfabs ESP32 UWB", 1.0, re.compile(r'"links"\s*:'), _parse)

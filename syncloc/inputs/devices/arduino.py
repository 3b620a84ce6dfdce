"""The DW1000Ranging examples of the arduino-dw1000 library, which print each range as it comes."""

import re

from syncloc.inputs.devices.device import Device, Report

# The library polls every 80 ms, plus 21 ms for each anchor. This is with four.
INTERVAL_S = 0.164
_SIGNATURE = re.compile(r"from: ?[0-9A-Fa-f]{1,4}[\s,]+Range:")
_LINE = re.compile(r"from: ?([0-9A-Fa-f]{1,4})[\s,]+Range: ?(-?\d{1,9}\.\d+|nan|inf|ovf) ?m\b")


def _parse(line: str) -> Report | None:
    if line.count("from:") != 1 or not (match := _LINE.search(line)):
        return None
    return Report([(match[1].upper(), None if match[2].isalpha() else float(match[2]))])


DEVICE = Device("arduino-dw1000", INTERVAL_S, _SIGNATURE, _parse, whole_rounds=False)

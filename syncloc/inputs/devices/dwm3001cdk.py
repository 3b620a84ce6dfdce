"""Qorvo's CLI firmware on a DWM3001CDK: SESSION_INFO_NTF, and the JSON of its earlier releases."""

import re

from syncloc.inputs.devices.device import Device, Report

INTERVAL_S = 0.2  # the default BLOCK
_ADDRESS = r"(0x[0-9A-Fa-f]{4})"
_HEAD = re.compile(r"SESSION_INFO_NTF: \{.*?block_index=(\d{1,10}), n_measurements=(\d{1,3})\b")
_ENTRY = re.compile(
    rf'\[mac_address={_ADDRESS}, status="(\w+)"(?:, distance\[cm\]=(-?\d{{1,9}}))?[,\]]'
)
_JSON_HEAD = re.compile(r'"Block":\s*(\d{1,10}),\s*"results":\s*\[.*\]\s*[,}]')
_JSON_ENTRY = re.compile(
    rf'\{{"Addr":\s*"{_ADDRESS}",\s*"Status":\s*"(\w+)"(?:,\s*"D_cm":\s*(-?\d{{1,9}}))?[,}}]'
)


def _parse(text: str) -> Report | None:
    if text.count("SESSION_INFO_NTF") + text.count('"Block"') != 1:
        return None
    if head := _HEAD.search(text):
        entries, expected = _ENTRY.findall(text), int(head[2])
    elif head := _JSON_HEAD.search(text):
        entries, expected = _JSON_ENTRY.findall(text), text.count('"Addr"')
    if not head or len(entries) != expected:
        return None
    found = [
        (address, int(cm) / 100 if cm and status in ("SUCCESS", "Ok") else None)
        for address, status, cm in entries
    ]
    return Report(found, round=int(head[1]))


_SIGNATURE = re.compile(r'SESSION_INFO_NTF: \{|"Block":\s*\d+,\s*"results"')
DEVICE = Device("DWM3001CDK", INTERVAL_S, _SIGNATURE, _parse, end="}")

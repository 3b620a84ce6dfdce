"""Text from a file or a peer, made safe to show: a terminal would obey its control characters."""

import re

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """With each control character, but for tab and newline, written as its escape."""
    return _CONTROL.sub(lambda it: ascii(it[0])[1:-1], text)

"""Text from a file or a peer, made safe to show: a terminal would obey its control characters."""

import re

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """With each control character, but for tab and newline, written as its escape."""
    return _CONTROL.sub(lambda it: ascii(it[0])[1:-1], text)


def readable(name: str) -> str:
    """A file's name as UTF-8 can hold it, though its bytes were foreign to the locale."""
    try:
        return name.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
    except UnicodeEncodeError:  # Windows allows half of a surrogate pair
        return name.encode("utf-8", "backslashreplace").decode()

"""What a logger puts around each line: its own time in front, or Python's b'…'."""

import codecs
import re

from syncloc.inputs.tables.files.lines import tidy

_DATE = (
    r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}[T ,_]+"
    r"|(?:[A-Z][a-z]{2},? )?(?:[A-Z][a-z]{2} +\d\d?|\d\d? [A-Z][a-z]{2}),? (?:\d{4} )?"
)
_CLOCK = (
    rf"(?>(?:{_DATE})?\d\d?:\d\d:\d\d(?:[.:]\d+|,\d{{3}}(?=[ \]]))?"
    r"(?: ?[AP]M\b)?(?:Z| UTC\b|[-+]\d\d:?\d\d)?)"
)
_NUMBER = r"\d++(?:\.\d++)?"
_LEVEL = r"\[?(?:DEBUG|INFO|WARN|WARNING|NOTICE|RX)\b\]?:? *"
_BEFORE = rf"(?:{_LEVEL}|I (?=\())?"  # as ROS and ESP-IDF have it
_AFTER = rf"(?:(?:[-|] )?(?:[\w.]+ - )?{_LEVEL}(?:[-|] )?|<- |[\w.-]+ [\w.-]+\[\d+\]: )?"
# minicom, Tera Term, grabserial and dmesg use brackets; the Arduino IDE and PlatformIO an arrow.
_BRACKETED = (
    rf"[\[(] *({_CLOCK}(?: \d{{4}})?|{_NUMBER})(?: +{_NUMBER})?[\])]:? ?"
    rf"|({_CLOCK}|{_NUMBER}) -?>(?: |$)"
)
_GAP = r"(?: - |: |[,;|] ?|[ \t]+|$)"


def _prefix(*patterns: str) -> re.Pattern[str]:
    return re.compile(rf"{_BEFORE}(?:{'|'.join(patterns)}){_AFTER}")


# From the strictest, for lines that may themselves begin with a time, to the loosest.
BRACKETED = _prefix(_BRACKETED)
DATED = _prefix(_BRACKETED, rf"({_CLOCK}|\d{{10,}}+(?:\.\d++)?|\d+\.\d{{3,}}+){_GAP}")
# A short number and a space may be what is left of a DWM1001's range, in a line that was cut.
ANY = _prefix(_BRACKETED, rf"({_CLOCK}|\d{{3,}}+(?:\.\d++)?|\d+\.\d{{3,}}+|{_NUMBER}(?! )){_GAP}")
_BYTES = re.compile(r"""(?:bytearray\()?b(['"])(.*?)(?:\1\)?)?""")
_ESCAPE = re.compile(r"""\\(?:x[0-9a-f]{2}|[\\'"tnr])""")


def split_prefix(line: str, prefix: re.Pattern[str] = ANY) -> tuple[str, str]:
    """The logger's time, or "" if there is none, and the line as it was sent."""
    time = ""
    if match := prefix.match(line if line.isascii() else line.lstrip("\ufeff")):
        time, line = next(filter(None, match.groups())), match.string[match.end() :]
    if line.startswith(("b'", 'b"', "bytearray(")) and (match := _BYTES.fullmatch(tidy(line))):
        text = _ESCAPE.sub(_unescaped, match[2]).encode("latin-1", "replace")
        line = re.sub(r"[\r\n\0]+", " ", text.decode("utf-8", "surrogateescape")).strip(" ")
    return time, line


def _unescaped(escape: re.Match[str]) -> str:
    return codecs.decode(escape[0], "unicode_escape")

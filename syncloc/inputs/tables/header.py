"""Which cell of a header row is which column, and in what unit."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from protocol.errors import InputError
from syncloc.inputs.tables.files.lines import tidy

STAMPS = ("tx", "rx", "t1", "t2", "t3", "t4", "t5", "t6")
LENGTHS = ("x", "y", "z", "range", "difference", "sigma")
ANGLES = ("lat", "lon")
NAMES = ("id", "from", "to", "a", "b", "seq", "master", "time", *LENGTHS, *ANGLES, *STAMPS)
# Tried in this order where a header lacks our own name. Spaces and underscores do not count.
ALIASES = {
    "time": "timestamp datetime unixtime epoch ts t millis micros elapsed",
    "from": "src source sender initiator tag tagid",
    "to": "dst dest destination receiver responder target peer anchor anchorid id",
    "id": "name node nodeid label tag tagid anchor anchorid",
    "range": "distance dist",
    "seq": "sequence",
    "z": "height alt altitude elevation",
    "lat": "latitude",
    "lon": "longitude long lng",
}

TICKS = 0  # in place of a unit's picoseconds
METRES = {"m": 1.0, "km": 1e3, "dm": 0.1, "cm": 0.01, "mm": 1e-3, "ft": 0.3048, "in": 0.0254}
_PICOSECONDS = {"s": 10**12, "ms": 10**9, "us": 10**6, "ns": 10**3, "ps": 1}
_PICOSECONDS |= {"min": 60 * 10**12, "h": 3600 * 10**12, "ticks": TICKS}
_SPELLINGS = {
    "m": "metre metres meter meters",
    "cm": "centimetres centimeters",
    "mm": "millimetres millimeters",
    "ft": "foot feet",
    "in": "inch inches",
    "s": "sec secs second seconds utc unix iso",
    "ms": "msec millis milliseconds",
    "us": "μs usec micros microseconds",
    "ns": "nsec nanoseconds",
    "ticks": "tick dtu",
    "deg": "° degree degrees",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_BRACKETED = re.compile(r"(.*?)[\s_]*[(\[]\s*(?:in )?(.*?)\s*[)\]]")
_SUFFIXED = re.compile(r"(.*?)(?: in |[\s_/,]+)(\w+)")


@dataclass(frozen=True)
class Column:
    position: int  # in the header, from 0
    unit: str  # "" where the header gives none
    alias: str = ""  # the title, where that is one of `ALIASES`


def picoseconds_in(unit: str) -> int:
    """Seconds where no unit is given."""
    return _PICOSECONDS[unit or "s"]


def check_renames(renames: Mapping[str, str]) -> None:
    for name in renames:
        if split_title(name)[0] not in NAMES:
            raise InputError(f"columns: {name!r} is not one of {', '.join(NAMES)}")


def renamed_unit(renames: Mapping[str, str], name: str) -> str:
    """As `time_ms=time` gives one for `time`."""
    units = [unit for it, unit in map(split_title, renames) if it == name]
    return next((unit for unit in units if unit in _units_of(name)), "")


def parse_renames(texts: Sequence[str]) -> dict[str, str]:
    """`range=Distance,from=Tag` maps our names to the file's."""
    renames = {}
    for pair in (pair for text in texts for pair in re.split(r",(?=[^,]*=)", text)):
        ours, equals, theirs = map(str.strip, pair.partition("="))
        if not (ours and equals and theirs):
            raise InputError(f"--columns {pair!r}: expected NAME=HEADER, as in range=Distance")
        renames[ours] = theirs
    return renames


def find_columns(cells: Sequence[str], renames: Mapping[str, str]) -> dict[str, list[Column]]:
    """The cells that could be each of our columns. A renamed cell is no other column."""
    found = _renamed_columns(cells, renames)
    taken = {column.position for same in found.values() for column in same}
    free = [(at, *split_title(cell)) for at, cell in enumerate(cells) if at not in taken]
    found_by_rename = set(found)
    for at, name, unit in free:
        if name in NAMES and name not in found_by_rename:
            found.setdefault(name, []).append(Column(at, unit))
    renamed = {split_title(ours)[0] for ours in renames}
    # Reversed, so that the first of equal titles is kept
    others = {re.sub(r"[ _/-]", "", name): (at, unit) for at, name, unit in reversed(free)}
    for name in ALIASES.keys() - found.keys() - renamed:
        if alias := next((it for it in ALIASES[name].split() if it in others), None):
            at, unit = others[alias]
            unit = unit or _UNITS.get(alias, "")
            if not unit or unit in _units_of(name):
                found[name] = [Column(at, unit, alias)]
    return found


def _renamed_columns(cells: Sequence[str], renames: Mapping[str, str]) -> dict[str, list[Column]]:
    """A title matches as a whole, or else without its unit."""
    found: dict[str, list[Column]] = {}
    for ours, theirs in renames.items():
        name, unit = split_title(ours)
        titles, wanted = [split_title(cell) for cell in cells], _plain(theirs)
        whole = [at for at, cell in enumerate(cells) if _plain(cell) == wanted]
        for at in whole or [at for at, (title, _) in enumerate(titles) if title == wanted]:
            title_unit = titles[at][1] if titles[at][1] in _units_of(name) else ""
            found.setdefault(name, []).append(Column(at, unit or title_unit))
    return found


def unique_columns(found: Mapping[str, list[Column]], where: str) -> dict[str, Column]:
    """One column for each name, in a unit that suits it."""
    columns = {}
    for name, same in found.items():
        if len(same) > 1:
            first, second = (column.position + 1 for column in same[:2])
            raise InputError(
                f"{where}: columns {first} and {second} are both `{name}`; "
                "rename one, or choose with --columns"
            )
        units = _units_of(name)
        if units and same[0].unit and same[0].unit not in units:
            raise InputError(
                f"{where}: `{name}` cannot be in {same[0].unit!r}; use one of {', '.join(units)}"
            )
        columns[name] = same[0]
    return columns


def _units_of(name: str) -> list[str]:
    if name in ANGLES:
        return ["deg"]
    if name == "time":
        return [unit for unit, size in _PICOSECONDS.items() if size != TICKS]
    if name in LENGTHS:
        return list(METRES)
    return list(_PICOSECONDS) if name in STAMPS else []


def _plain(cell: str) -> str:
    return " ".join(tidy(cell).casefold().lstrip("#").strip(" \"':*").split())


def split_title(cell: str) -> tuple[str, str]:
    """The name and the unit in `Range (mm)`, `range [mm]` or `range_mm`."""
    title = _plain(cell)
    if match := _BRACKETED.fullmatch(title):
        return match[1], _UNITS.get(match[2], match[2])
    if match := _SUFFIXED.fullmatch(title):
        unit = _UNITS.get(match[2], match[2])
        if unit in METRES or unit in _PICOSECONDS or unit == "deg":
            return match[1], unit
    return title, ""

"""Ids that one file spells otherwise than another."""

from collections import Counter, defaultdict
from collections.abc import Collection

from coordinator.phrases import named
from syncloc.inputs.tables.notes import Notes


def warn_of_twins(measured: list[str], notes: Notes) -> None:
    spellings = Counter(map(str.casefold, measured))
    if twins := [id_ for id_ in measured if spellings[id_.casefold()] > 1]:
        notes.warn(f"ids that differ only in letter case are different nodes: {named(twins)}")


def match_ids(
    listed: Collection[str], measured: Collection[str], name: str, notes: Notes
) -> dict[str, str]:
    """Listed ids that a spreadsheet or a typist has changed, and how they were measured."""
    if set(listed) <= set(measured):
        return {}
    alike: dict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
    for side, (ids, others) in enumerate(((listed, set(measured)), (measured, set(listed)))):
        for id_ in ids:
            if id_ not in others:
                alike[loosely(id_)][side].append(id_)
    spelling = {one[0]: other[0] for one, other in alike.values() if len(one) == len(other) == 1}
    if spelling:
        pairs = named(f"{one} as {other}" for one, other in spelling.items())
        notes.warn(f"{name}: ids differ from the measured ones in case or zeros; read {pairs}")
    return spelling


def loosely(id_: str) -> str:
    return id_.casefold().removeprefix("0x").removesuffix(".0").lstrip("0")

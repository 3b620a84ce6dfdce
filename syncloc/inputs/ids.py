"""Ids that one file spells otherwise than another."""

from collections import Counter, defaultdict
from collections.abc import Collection

from coordinator.formatting import named
from syncloc.inputs.notes import Notes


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
    only_listed, only_measured = _unmatched(listed, measured), _unmatched(measured, listed)
    spelling = {
        ids[0]: only_measured[key][0]
        for key, ids in only_listed.items()
        if len(ids) == len(only_measured[key]) == 1
    }
    if spelling:
        pairs = named(f"{one} as {other}" for one, other in spelling.items())
        notes.warn(f"{name}: ids differ from the measured ones in case or zeros; read {pairs}")
    return spelling


def _unmatched(ids: Collection[str], others: Collection[str]) -> dict[str, list[str]]:
    """The ids that are not among the others, by their normalised form."""
    groups, known = defaultdict(list), set(others)
    for id_ in ids:
        if id_ not in known:
            groups[normalised_id(id_)].append(id_)
    return groups


def normalised_id(id_: str) -> str:
    """Without letter case, 0x, leading zeros, and the .0 of a float."""
    return id_.casefold().removeprefix("0x").removesuffix(".0").lstrip("0")

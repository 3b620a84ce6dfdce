"""The keys of the TOML files in `studies/`, which hold the studies as data."""

import tomllib
from importlib import resources
from typing import Any, Literal

from coordinator.validation import Section
from protocol.errors import InputError
from syncloc.studies.sweeps.grid import Grid

SOURCES = ("paper", "thesis", "sync", "spawn")
# A sweep's name, then optionally an algorithm, then values of its varied keys in their order
Selector = tuple[str | float, ...]


class Quantity(Section):
    """One number, pooled over the networks of one case."""

    of: Selector
    measure: str  # a column of the trials, `outage` or `neighbours`
    per: str | None = None  # a column to divide by
    round: int | None = None  # rather than at the end
    settled: bool = False  # the round from which the measure stays near its last value
    within: float = 0.1  # how near, as a share of that value
    step: int = 0
    beyond_m: float = 1.0  # for `outage`
    between: tuple[int, int] = (0, 0)  # `neighbours` counts the agents that have so many
    pool: Literal["mean", "median", "max"] = "mean"


class Claim(Quantity):
    """A line of the comparison. Without a published value it stands beside the others."""

    what: str
    unit: str = ""
    over: dict[str, Any] | None = None  # divide by the quantity that differs in these keys
    published: float | tuple[float, float] | None = None
    below: float | None = None
    above: float | None = None
    omitted: str | None = None  # a parameter that the source does not give

    def divisor(self) -> Quantity | None:
        if self.over is None:
            return None
        own = self.model_dump(include=set(Quantity.model_fields))
        return Quantity.model_validate(own | self.over)


class Panel(Section):
    kind: Literal["rounds", "key", "outage", "contours", "map", "neighbours", "bars"]
    of: list[Selector]
    title: str = ""
    measure: str = "outage"
    per: str | None = None
    bound: str | None = None  # a measure of the first curve, to draw as a limit
    step: int = 0


class Study(Section):
    title: str
    panels: list[Panel]
    claims: list[Claim]

    def selectors(self) -> list[Selector]:
        quantities = [part for claim in self.claims for part in (claim, claim.divisor()) if part]
        return [of for panel in self.panels for of in panel.of] + [part.of for part in quantities]


class Sweep(Section):
    scenario: str
    algorithms: list[str]
    seeds: int
    quick: int  # seeds
    set: dict[str, Any] = {}
    vary: dict[str, list[int | float]] = {}
    presets: list[str] = []  # names of groups of keys to set
    engine: str = "simulation"
    label: str = "{algorithm}"  # of a curve; `{0}` is the value of the first varied key
    until: Quantity | None = None  # gives the rounds to run


class Library(Section):
    presets: dict[str, dict[str, Any]] = {}
    sweeps: dict[str, Sweep] = {}
    studies: dict[str, Study] = {}

    def choose(self, name: str | None) -> dict[str, Study]:
        """One study, those of one source, or all."""
        chosen = {
            key: study
            for key, study in self.studies.items()
            if name in (None, key, key.partition("-")[0])
        }
        if not chosen:
            raise InputError(
                f"no study {name!r}; choose from {', '.join([*SOURCES, *self.studies])}"
            )
        return chosen

    def grid(self, name: str, quick: bool, rounds: int | None = None) -> Grid:
        sweep = self.sweeps[name]
        keys = {key: value for group in sweep.presets for key, value in self.presets[group].items()}
        keys |= sweep.set | ({} if rounds is None else {"run.rounds": rounds})
        seeds = sweep.quick if quick else sweep.seeds
        return Grid(sweep.scenario, sweep.algorithms, sweep.vary, keys, seeds, sweep.engine, True)


def built_in() -> Library:
    """All files share their names, so a study may use another source's sweep."""
    merged: dict[str, dict[str, Any]] = {}
    for source in SOURCES:
        file = resources.files("syncloc.studies.papers") / "studies" / f"{source}.toml"
        for section, entries in tomllib.loads(file.read_text("utf-8")).items():
            merged.setdefault(section, {}).update(entries)
    return Library.model_validate(merged)

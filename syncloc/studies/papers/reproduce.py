"""Set what the papers publish beside what is measured here."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from syncloc.inputs.tables.csv_text import write_rows
from syncloc.studies.papers.figures import draw
from syncloc.studies.papers.measures import Estimate
from syncloc.studies.papers.study import Claim, Library
from syncloc.studies.papers.study_data import StudyData
from syncloc.studies.sweeps.machines import Machines
from syncloc.studies.sweeps.store import open_store
from syncloc.studies.sweeps.sweep import TrialProgress

TOLERANCE = 0.25
LOOSE_FACTOR = 2.0  # where the source omits a parameter
_UNITS = {"ns": 1e-9, "%": 0.01}  # the size of a claim's unit, in the tables' units


@dataclass(frozen=True)
class Line:
    claim: Claim
    measured: Estimate  # in the claim's unit

    @property
    def published(self) -> str:
        claim = self.claim
        if claim.published is not None:
            return " to ".join(dict.fromkeys(map(number_text, _ends(claim.published))))
        limits = {"over": claim.above, "under": claim.below}
        return ", ".join(f"{word} {number_text(at)}" for word, at in limits.items() if at)

    @property
    def verdict(self) -> str:
        """A stated limit or order gets no tolerance."""
        claim, value = self.claim, self.measured.value
        if claim.published is None:
            holds = (claim.above or -math.inf) < value < (claim.below or math.inf)
            return self.published and ("holds" if holds else "differs")
        low, high = _ends(claim.published)
        if low * (1 - TOLERANCE) <= value <= high * (1 + TOLERANCE):
            return "matches"
        if claim.omitted and low / LOOSE_FACTOR <= value <= high * LOOSE_FACTOR:
            return "within 2×"
        return "differs"


@dataclass(frozen=True)
class Comparison:
    name: str
    title: str
    lines: list[Line]
    figure: Path


def reproduce(
    library: Library,
    name: str | None,
    quick: bool,
    folder: Path,
    machines: Machines,
    on_progress: TrialProgress,
) -> list[Comparison]:
    """All studies keep their trials in one store. The quick seeds are the first of the full."""
    studies = library.choose(name)
    data = StudyData(library, quick)
    comparisons = []
    with open_store(folder, [], details=True, only=None) as store:
        selectors = [of for study in studies.values() for of in study.selectors()]
        data.gather(selectors, store, machines, on_progress)
        for key, study in studies.items():
            lines = [_measure(claim, data) for claim in study.claims]
            with (folder / f"{key}.csv").open("w", encoding="utf-8", newline="") as file:
                write_rows(file, _rows(lines))
            figure = folder / f"{key}.png"
            draw(study, data, figure)
            comparisons.append(Comparison(key, study.title, lines, figure))
    return comparisons


def number_text(value: float) -> str:
    if not math.isfinite(value):
        return "none"
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"


def _measure(claim: Claim, data: StudyData) -> Line:
    found = data.estimate(*filter(None, (claim, claim.divisor())))
    unit, ends = _UNITS.get(claim.unit, 1.0), found.interval
    interval = (ends[0] / unit, ends[1] / unit) if ends else None
    return Line(claim, Estimate(found.value / unit, interval, found.networks))


def _ends(published: float | tuple[float, float]) -> tuple[float, float]:
    return published if isinstance(published, tuple) else (published, published)


def _rows(lines: list[Line]) -> Iterator[tuple[object, ...]]:
    yield "what", "unit", "published", "measured", "low", "high", "networks", "verdict", "omitted"
    for line in lines:
        claim, measured = line.claim, line.measured
        value = measured.value if math.isfinite(measured.value) else None
        figures = value, *(measured.interval or (None, None)), measured.networks
        yield claim.what, claim.unit, line.published, *figures, line.verdict, claim.omitted

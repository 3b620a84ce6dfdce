"""The history of a continuous run, in bounded memory."""

import math
from dataclasses import dataclass

from coordinator.result import PeriodProgress

MAX_ROWS = 2000
_ERRORS = ("position_rmse_m", "clock_rmse_s", "clock_spread_s", "skew_rmse_ppm")
_SHARES = ("outage_1m", "coverage_95", "channel_load")


@dataclass(frozen=True)
class Span:
    """Successive periods as one row, so that thinning skips no spike."""

    row: PeriodProgress
    periods: int = 1

    def merged(self, later: "Span") -> "Span":
        """Errors by their root mean square, shares by their mean, and the rest as at the end."""
        periods = self.periods + later.periods
        weight = self.periods / periods
        figures = {}
        for name in (*_ERRORS, *_SHARES):
            first, second = getattr(self.row, name), getattr(later.row, name)
            if first is None or second is None:
                figures[name] = second if first is None else first
            elif name in _SHARES:
                figures[name] = weight * first + (1 - weight) * second
            else:
                figures[name] = math.hypot(weight**0.5 * first, (1 - weight) ** 0.5 * second)
        return Span(later.row.model_copy(update=figures), periods)


class History:
    """A row for each period at first. Whenever the rows are too many, pairs of them are merged."""

    def __init__(self) -> None:
        self._spans: dict[int, Span] = {}
        self._width = 1  # periods in a row

    @property
    def rows(self) -> list[PeriodProgress]:
        return [span.row for span in self._spans.values()]

    def add(self, progress: PeriodProgress) -> None:
        self._add(Span(progress))
        while len(self._spans) > MAX_ROWS:
            spans = self._spans.values()
            self._spans = {}
            self._width *= 2
            for span in spans:
                self._add(span)

    def _add(self, span: Span) -> None:
        index = (span.row.round - 1) // self._width
        self._spans[index] = self._spans[index].merged(span) if index in self._spans else span

"""The progress of trials on standard error, and their closing tables on standard output."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from coordinator.phrases import percent, seconds
from protocol.terminal import printable
from syncloc.studies.sweeps.sweep import Summary, Tally

if TYPE_CHECKING:
    from syncloc.studies.papers.reproduce import Comparison

LINE_S = 5.0  # between lines of progress, without a terminal
LISTED_CASES = 60
PIPE_COLUMNS = 200


@contextmanager
def trial_progress() -> Iterator[Tally]:
    console = Console(stderr=True)
    if console.is_terminal:
        columns = "trials", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
        with Progress(*columns, console=console, transient=True) as bar:
            task = bar.add_task("trials", total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return
    next_s = 0.0

    def print_line(done: int, total: int) -> None:
        nonlocal next_s
        if done == total or time.monotonic() >= next_s:
            console.out(f"{done:,} of {total:,} trials", highlight=False)
            next_s = time.monotonic() + LINE_S

    yield print_line


def show_summaries(summaries: list[Summary], keys: list[str], folder: Path) -> None:
    figures = (
        *("trials", "failed", "position RMSE", "clock RMSE", "air bytes per node"),
        *("airtime per node", "channel load", "collisions per node"),
    )
    rows = [
        [
            summary.case.algorithm,
            *(str(summary.case.point.get(key, "")) for key in keys),
            f"{len(summary.case.trials):,}",
            f"{len(summary.errors):,}" if summary.errors else "",
            "" if summary.position_rmse_m is None else f"{summary.position_rmse_m:.3f} m",
            "" if summary.clock_rmse_s is None else seconds(summary.clock_rmse_s),
            "" if summary.air_bytes_per_node is None else f"{summary.air_bytes_per_node:,.0f}",
            seconds(summary.airtime_s_per_node),
            percent(summary.channel_load),
            f"{summary.collisions_per_node:,.1f}" if summary.collisions_per_node else "",
        ]
        for summary in summaries[:LISTED_CASES]
    ]
    console = _console()
    console.print(_table(["algorithm", *keys, *figures], rows))
    if len(summaries) > LISTED_CASES:
        console.out(f"… and {len(summaries) - LISTED_CASES:,} more cases")
    console.out(f"stored in {folder / 'trials.csv'}")


def show_comparisons(comparisons: list["Comparison"], quick: bool) -> None:
    from syncloc.studies.papers.reproduce import number_text

    console = _console()
    for comparison in comparisons:
        rows = [
            [
                line.claim.what + (f" ({line.claim.unit})" if line.claim.unit else ""),
                line.published,
                number_text(line.measured.value),
                " to ".join(map(number_text, line.measured.interval or ())),
                str(line.measured.networks),
                line.verdict,
            ]
            for line in comparison.lines
        ]
        console.print(Text(f"{comparison.name}: {comparison.title}", "bold"))
        header = ["", "published", "measured", "95% interval", "networks", "verdict"]
        console.print(_table(header, rows))
        console.out(f"figure: {comparison.figure}\n")
    verdicts = Counter(line.verdict for each in comparisons for line in each.lines if line.verdict)
    console.out("verdicts: " + ", ".join(f"{word} {count}" for word, count in verdicts.items()))
    if quick:
        console.out("--quick uses few networks, so some verdicts are chance")


def _console() -> Console:
    return Console(highlight=False, width=None if Console().is_terminal else PIPE_COLUMNS)


def _table(header: list[str], rows: list[list[str]]) -> Table:
    """Without the columns that are empty."""
    used = [place for place in range(len(header)) if any(row[place] for row in rows)]
    table = Table(box=None, pad_edge=False)
    for place in used:
        table.add_column(Text(printable(header[place])), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(row[place])) for place in used))
    return table

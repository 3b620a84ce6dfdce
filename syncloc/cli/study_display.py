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

from coordinator.formatting import percent, seconds
from node.console.terminal import printable
from syncloc.studies.sweeps.sweep import Summary, TrialProgress

if TYPE_CHECKING:
    from syncloc.studies.papers.reproduce import Comparison, Line

LINE_INTERVAL_S = 5.0  # between lines of progress, without a terminal
LISTED_CASES = 60
PIPE_COLUMNS = 200


@contextmanager
def trial_progress() -> Iterator[TrialProgress]:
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
            next_s = time.monotonic() + LINE_INTERVAL_S

    yield print_line


def show_summaries(summaries: list[Summary], keys: list[str], folder: Path) -> None:
    rows = [_summary_cells(summary, keys) for summary in summaries[:LISTED_CASES]]
    console = _console()
    console.print(_table(rows))
    if len(summaries) > LISTED_CASES:
        console.out(f"… and {len(summaries) - LISTED_CASES:,} more cases")
    console.out(f"stored in {folder / 'trials.csv'}")


def show_comparisons(comparisons: list["Comparison"], quick: bool) -> None:
    console = _console()
    for comparison in comparisons:
        console.print(Text(f"{comparison.name}: {comparison.title}", "bold"))
        console.print(_table([_line_cells(line) for line in comparison.lines]))
        console.out(f"figure: {comparison.figure}\n")
    verdicts = Counter(line.verdict for each in comparisons for line in each.lines if line.verdict)
    console.out("verdicts: " + ", ".join(f"{word} {count}" for word, count in verdicts.items()))
    if quick:
        console.out("--quick uses few networks, so some verdicts are chance")


def _summary_cells(summary: Summary, keys: list[str]) -> dict[str, str]:
    rmse_m, air_bytes = summary.position_rmse_m, summary.air_bytes_per_node
    collisions = summary.collisions_per_node
    return {
        "algorithm": summary.case.algorithm,
        **{key: str(summary.case.point.get(key, "")) for key in keys},
        "trials": f"{len(summary.case.trials):,}",
        "failed": f"{len(summary.errors):,}" if summary.errors else "",
        "position RMSE": "" if rmse_m is None else f"{rmse_m:.3f} m",
        "clock RMSE": seconds(summary.clock_rmse_s),
        "air bytes per node": "" if air_bytes is None else f"{air_bytes:,.0f}",
        "airtime per node": seconds(summary.airtime_s_per_node),
        "channel load": percent(summary.channel_load),
        "collisions per node": f"{collisions:,.1f}" if collisions else "",
    }


def _line_cells(line: "Line") -> dict[str, str]:
    # That module loads matplotlib, which a sweep does not need.
    from syncloc.studies.papers.reproduce import number_text

    claim, measured = line.claim, line.measured
    return {
        "": f"{claim.what} ({claim.unit})" if claim.unit else claim.what,
        "published": line.published,
        "measured": number_text(measured.value),
        "95% interval": " to ".join(map(number_text, measured.interval or ())),
        "networks": str(measured.networks),
        "verdict": line.verdict,
    }


def _console() -> Console:
    return Console(highlight=False, width=None if Console().is_terminal else PIPE_COLUMNS)


def _table(rows: list[dict[str, str]]) -> Table:
    """Without the columns that are empty."""
    headers = [header for header in rows[0] if any(row[header] for row in rows)] if rows else []
    table = Table(box=None, pad_edge=False)
    for header in headers:
        table.add_column(Text(printable(header)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(row[header])) for header in headers))
    return table

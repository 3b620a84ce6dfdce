"""The commands for Monte Carlo sweeps and for the papers' results."""

import json
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from protocol.errors import RunError
from syncloc.cli.options import AsJson, Assignments, Engine, Rounds, ScenarioName, overrides_of

app = typer.Typer()

Folder = Annotated[
    Path, Option(metavar="DIR", help="Keep the trials here; the same command resumes them.")
]
Workers = Annotated[
    int | None, Option(metavar="N", help="Processes on this machine; by default one per core.")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
]


@app.command()
def sweep(
    scenario: ScenarioName,
    out: Folder,
    algorithm: Annotated[
        list[str] | None,
        Option(metavar="NAME,…", help="The algorithms to compare; may be repeated."),
    ] = None,
    vary: Annotated[
        list[str] | None,
        Option(metavar="SECTION.KEY=VALUE,…", help="Try each value of a key; may be repeated."),
    ] = None,
    seeds: Annotated[int, Option(metavar="N", help="Random networks for each case.")] = 10,
    seed: Annotated[int | None, Option(metavar="N", help="The first seed.")] = None,
    rounds: Rounds = None,
    assignments: Assignments = None,
    engine: Engine = "simulation",
    details: Annotated[
        bool, Option("--details", help="Also keep each round's history and each agent's error.")
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Run scenario keys × algorithms × seeds, to a CSV file with a row for each trial."""
    from syncloc.cli.study_display import show_summaries, trial_progress
    from syncloc.studies.sweeps import sweep as sweeps
    from syncloc.studies.sweeps.grid import Grid, parse_axes
    from syncloc.studies.sweeps.machines import Machines

    flags = {"run.rounds": rounds, "run.seed": seed}
    overrides = overrides_of(assignments) | {k: v for k, v in flags.items() if v is not None}
    names = _split_algorithms(algorithm or [])
    grid = Grid(scenario, names, parse_axes(vary or []), overrides, seeds, engine, details)
    machines = Machines(workers, scheduler)
    with trial_progress() as on_progress:
        summaries = sweeps.sweep(grid, out, machines, on_progress)
    if as_json:
        print(json.dumps({"format": 1, "cases": [it.as_dict() for it in summaries]}, default=str))
    else:
        show_summaries(summaries, list(grid.vary), out)
    if errors := [error for summary in summaries for error in summary.errors]:
        raise RunError(f"{len(errors):,} trials failed and are recorded; the first: {errors[0]}")


@app.command()
def reproduce(
    name: Annotated[
        str | None,
        Argument(help="paper, thesis, sync or spawn, or one study such as paper-fig5; else all."),
    ] = None,
    quick: Annotated[bool, Option("--quick", help="Use only a few networks.")] = False,
    out: Folder = Path("runs/reproduce"),
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Draw the source papers' figures, and print their numbers beside the measured ones."""
    from syncloc.cli.study_display import show_comparisons, trial_progress
    from syncloc.studies.papers import reproduce as studies
    from syncloc.studies.papers.study import built_in
    from syncloc.studies.sweeps.machines import Machines

    machines = Machines(workers, scheduler)
    with trial_progress() as on_progress:
        comparisons = studies.reproduce(built_in(), name, quick, out, machines, on_progress)
    show_comparisons(comparisons, quick)


def _split_algorithms(texts: list[str]) -> list[str]:
    """Commas separate names, except in the path of a file that exists."""
    names = []
    for text in texts:
        names += [text] if Path(text).is_file() else text.split(",")
    return [name.strip() for name in names]

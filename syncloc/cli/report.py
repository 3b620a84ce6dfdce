"""The command that draws stored runs."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

app = typer.Typer()


@app.command()
def report(
    folders: Annotated[
        list[Path], Argument(metavar="RUN_FOLDER...", help="Folders that --out stored runs in.")
    ],
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="By default report.html in the run folder, or comparison.html here for several.",
        ),
    ] = None,
    picture: Annotated[
        Path | None,
        Option(metavar="FILE.png", help="Save the map beside the error curves as one image."),
    ] = None,
) -> None:
    """Write the HTML report of a run folder, or a comparison of several."""
    from syncloc.outputs.storage.reports import write_reports

    for path in write_reports(folders, out, picture):
        print(path)

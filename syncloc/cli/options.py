"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

MAX_WAIT_S = 86_400

ScenarioName = Annotated[
    str,
    Argument(metavar="SCENARIO", help="A built-in name (see `syncloc scenarios`) or a TOML file."),
]
Algorithm = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="A name from `syncloc algorithms`, a pair such as coop-sync+clbp, or a Python file.",
    ),
]
Engine = Annotated[str, Option(metavar="NAME", help="processes or simulation.")]
Rounds = Annotated[
    int | None, Option(metavar="N", help="The most rounds of messages in each stage.")
]
Duration = Annotated[
    float | None,
    Option(
        metavar="SECONDS", help="Run continuously for this long; inf lasts until it is stopped."
    ),
]
Seed = Annotated[int | None, Option(metavar="N", help="Seeds everything that is random.")]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="SECTION.KEY=VALUE", help="Change a scenario key; may be repeated."),
]
Out = Annotated[Path | None, Option(metavar="DIR", help="Store the run in this new folder.")]
Live = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="Serve a live map at HOST:PORT, or at PORT on loopback."),
]
Keys = Annotated[
    Path | None, Option(metavar="PATH", help="A folder from `syncloc keygen`, or the one key file.")
]
Insecure = Annotated[
    bool, Option("--insecure", help="Go beyond loopback without keys, open to that whole network.")
]
AsJson = Annotated[bool, Option("--json", help="Print the result as JSON, and nothing else.")]


def overrides_of(assignments: list[str] | None) -> dict[str, object]:
    from coordinator.scenarios.files import parse_assignment

    return dict(map(parse_assignment, assignments or []))

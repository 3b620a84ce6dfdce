"""Commands that list what is built in."""

import tomllib
from typing import Annotated

import typer

from node.console.stdio import data_output
from protocol.errors import InputError

app = typer.Typer()


@app.command()
def algorithms() -> None:
    """List the algorithms. Join a synchroniser and a localiser with +."""
    from node.estimators.registry import BUILT_IN, load

    for name in BUILT_IN:
        kind = load(name)
        finds = "clocks" if kind.synchronises else "positions"
        if kind.synchronises and kind.locates:
            finds = "both"
        print(f"{name:13} {finds:10} {kind.summary}")
        if kind.options:
            defaults = [f"options.{key}={str(it).lower()}" for key, it in kind.options.items()]
            print(" " * 25 + ", ".join(defaults))


@app.command()
def scenarios(
    name: Annotated[str | None, typer.Argument(help="Print this scenario's TOML.")] = None,
) -> None:
    """List the built-in scenarios, or print one to start your own from."""
    from coordinator.scenarios.files import built_in

    texts = built_in()
    if name is None:
        for key, text in texts.items():
            print(f"{key:16} {tomllib.loads(text)['description']}")
    elif name in texts:
        print(texts[name], end="", file=data_output())
    else:
        raise InputError(f"no built-in scenario {name!r}; choose from {', '.join(texts)}")

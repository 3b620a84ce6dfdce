"""What scenarios, options and studies share in checking their keys."""

import os
import tomllib
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, StrictBool, StrictInt, ValidationError

MAX_ROUNDS = 10_000
MAX_METRES = 1e7
Number = Annotated[float, Field(strict=True)]
Length = Annotated[Number, Field(ge=1e-6, le=MAX_METRES)]
Ppm = Annotated[Number, Field(ge=0, le=1e4)]
Round = Annotated[StrictInt, Field(ge=1, le=MAX_ROUNDS)]
Seed = Annotated[StrictInt, Field(ge=0, lt=2**63)]
OptionKeys = dict[str, StrictBool | StrictInt | Number | str]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def cause_of(error: ValidationError) -> str:
    """What is wrong with the first bad value, as in "must be at most 1, not 2"."""
    problem = error.errors()[0]
    cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
    return cause if isinstance(problem["input"], dict) else f"{cause}, not {problem['input']!r:.60}"


def toml_value(text: str) -> object:
    """A value from a command line: TOML, or else plain text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return text.strip()


def plain(value: Any) -> Any:
    """A copy in Python's own types: programs pass numpy's numbers and arrays, and paths."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value

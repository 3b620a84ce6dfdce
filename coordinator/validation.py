"""What scenarios, options and studies share in checking their keys."""

import os
import re
import tomllib
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, StrictBool, StrictInt, ValidationError

from protocol.errors import InputError

MAX_ROUNDS = 10_000
MAX_METRES = 1e7
MAX_KEY_PARTS = 64
MAX_DIGITS = 1000

Number = Annotated[float, Field(strict=True)]
Length = Annotated[Number, Field(ge=1e-6, le=MAX_METRES)]
Ppm = Annotated[Number, Field(ge=0, le=1e4)]
Round = Annotated[StrictInt, Field(ge=1, le=MAX_ROUNDS)]
Seed = Annotated[StrictInt, Field(ge=0, lt=2**63)]
OptionKeys = dict[str, StrictBool | StrictInt | Number | str]

# tomllib takes quadratic time over a long key, and raises a raw error at a long number.
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LONG_KEY = rf"(?:\.[ \t]*+{_KEY_PART}[ \t]*+){{{MAX_KEY_PARTS}}}"
_LONG_NUMBER = rf"(?<![0-9a-fA-F_])[0-9a-fA-F_]{{{MAX_DIGITS + 1}}}"
_TOML_LIMITS = {
    f"a key has more than {MAX_KEY_PARTS} parts": _LONG_KEY,
    f"a number has more than {MAX_DIGITS:,} digits": _LONG_NUMBER,
}


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def cause_of(error: ValidationError) -> str:
    """What is wrong with the first bad value, as in "must be at most 1, not 2"."""
    problem = error.errors()[0]
    cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
    return cause if isinstance(problem["input"], dict) else f"{cause}, not {problem['input']!r:.60}"


def check_toml_limits(text: str, source: object) -> None:
    for cause, pattern in _TOML_LIMITS.items():
        if found := re.search(pattern, text):
            line = text.count("\n", 0, found.start()) + 1
            raise InputError(
                f"{source}: line {line}: {cause}" if "\n" in text else f"{source}: {cause}"
            )


def toml_value(text: str) -> object:
    """A value from a command line: TOML, or else plain text."""
    check_toml_limits(text, f"{text:.20}…")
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

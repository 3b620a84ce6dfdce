"""Read a scenario from TOML or by built-in name, apply overrides, and write it back."""

import codecs
import difflib
import tomllib
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any, get_args

import tomli_w
from pydantic import BaseModel, ValidationError

from coordinator.scenarios.keys import Scenario
from coordinator.validation import cause_of, check_toml_limits, plain, toml_value
from node.console.terminal import readable
from node.estimators.registry import files_in
from protocol.errors import InputError

ScenarioSource = str | Path | Mapping[str, Any]  # a built-in name, a file, or its keys

MAX_FILE_BYTES = 16 * 2**20
_FOLDER = resources.files("coordinator.scenarios") / "built_in"


def built_in() -> dict[str, str]:
    """The TOML text of each built-in scenario."""
    files = [file for file in _FOLDER.iterdir() if file.name.endswith(".toml")]
    texts = {file.name.removesuffix(".toml"): file.read_text("utf-8") for file in files}
    return dict(sorted(texts.items()))


def load_scenario(
    source: ScenarioSource, overrides: Mapping[str, object] | None = None
) -> Scenario:
    """`overrides` maps dotted keys, such as `channel.loss`, to values."""
    overrides = overrides or {}
    if isinstance(source, Mapping):
        data, source = plain(source), "scenario"
    else:
        data = _parse(source)
    data.setdefault("name", readable(Path(source).stem))
    for key, value in overrides.items():
        _override(data, key, plain(value))
    try:
        scenario = Scenario.model_validate(data)
    except ValidationError as error:
        raise InputError(f"{source}: {_explain(error)}") from None
    if files_in(scenario.run.algorithm) and "run.algorithm" not in overrides:
        raise InputError(
            f"{source}: run.algorithm: a scenario may not run a Python file; "
            "name the file with --algorithm if you trust it"
        )
    return scenario


def dump_scenario(scenario: Scenario) -> str:
    """Without a profile the radio's keys mean nothing, and are left out."""
    unused = set() if scenario.radio.resolved else {"radio"}
    return tomli_w.dumps(scenario.model_dump(exclude_none=True, exclude=unused))


def parse_assignment(text: str) -> tuple[str, object]:
    """`section.key=value`. The value is TOML, or else plain text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text!r}: expected section.key=value")
    return key.strip(), toml_value(value)


def _parse(source: str | Path) -> dict[str, Any]:
    text = _read(source)
    check_toml_limits(text, source)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{source}: not valid TOML: {error}") from None
    except RecursionError:
        raise InputError(f"{source}: not valid TOML: nested too deeply") from None


def _read(source: str | Path) -> str:
    known, path = built_in(), Path(source)
    if isinstance(source, str) and source in known:
        return known[source]
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError(
            f"{source}: no such file or built-in scenario ({', '.join(known)})"
        ) from None
    except OSError as error:
        raise InputError(f"{source}: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{source}: larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
    utf_16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if utf_16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{source}: line {line}: not UTF-8 text; save it as UTF-8") from None


def _override(data: dict[str, Any], key: str, value: object) -> None:
    check_toml_limits(key, f"{key:.20}…")
    *sections, last = key.split(".")
    for section in sections:
        data = data.setdefault(section, {})
        if not isinstance(data, dict):
            raise InputError(f"{key}: {section} is not a section")
    data[last] = value


def _explain(error: ValidationError) -> str:
    problem = error.errors()[0]
    place = problem["loc"]
    if place[:1] == ("options",):
        place = place[:2]  # the rest names a member of the union of types
    key = "".join(f"[{at + 1}]" if isinstance(at, int) else f".{at}" for at in place).lstrip(".")
    if problem["type"] == "extra_forbidden":
        keys = list(_section_at(place[:-1]).model_fields)
        close = difflib.get_close_matches(str(place[-1]), keys, 1)
        hint = f"did you mean {close[0]}?" if close else f"the keys here are {', '.join(keys)}"
        return f"{key}: unknown key; {hint}"
    if key == "format":
        return f"format: {problem['input']!r} is not 1; a later version of syncloc may read it"
    if problem["type"] == "model_type":
        return f"{key}: must be a section of keys"
    return f"{key}: {cause_of(error)}" if key else cause_of(error)


def _section_at(place: tuple[int | str, ...]) -> type[BaseModel]:
    """The model of the section at that place. For a list of sections, it is that of each."""
    section: Any = Scenario
    for name in place:
        if isinstance(name, str):
            annotation = section.model_fields[name].annotation
            section = next(iter(get_args(annotation)), annotation)
    found: type[BaseModel] = section
    return found

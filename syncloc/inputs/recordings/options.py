"""The options of a recording, checked once. A run folder keeps them as `options.toml`."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictBool, StrictInt, ValidationError, model_validator

from coordinator.validation import (
    MAX_METRES,
    Length,
    Number,
    OptionKeys,
    Ppm,
    Round,
    Section,
    Seed,
    cause_of,
    plain,
)
from node.estimators.registry import DEFAULT
from protocol.errors import InputError
from syncloc.inputs.recordings.places import MAX_COORDINATE_M

CRYSTAL_SKEW_PPM = 30.0  # where no skew is given

Coordinate = Annotated[Number, Field(ge=-MAX_COORDINATE_M, le=MAX_COORDINATE_M)]


class Options(Section):
    """Named as the flags are, and in their units."""

    format: Literal[1] = 1
    algorithm: str = DEFAULT
    rounds: Round | None = None
    seed: Seed = 1
    sigma: Length | None = None
    link_sigma: Annotated[Number, Field(ge=0, le=MAX_METRES)] | None = None
    area: Annotated[list[Coordinate], Field(min_length=4, max_length=4)] | None = None
    offset_sigma: Annotated[Number, Field(gt=0, le=1e10)] | None = None
    skew_sigma: Ppm | None = None
    tick: str | Number | None = None
    wrap: StrictInt | None = None
    interval: Annotated[Number, Field(ge=1e-6, le=1e6)] | None = None
    speed: Annotated[Number, Field(ge=1, le=3e8)] | None = None
    calibrate: StrictBool = False
    relative: StrictBool = False
    smooth: StrictBool = False
    columns: dict[str, str] = Field(default_factory=dict)
    options: OptionKeys = Field(default_factory=dict)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.area and (self.area[0] >= self.area[2] or self.area[1] >= self.area[3]):
            raise ValueError("area: must be X0,Y0,X1,Y1 with X0 < X1 and Y0 < Y1")
        return self


def check_options(overrides: Mapping[str, object] | None, **given: Any) -> Options:
    """A value of None was not given."""
    given["options"] = {}
    for key, value in (overrides or {}).items():
        if not key.startswith("options."):
            raise InputError(f"{key}: a recording has no scenario, so only options.KEY can be set")
        given["options"][key.removeprefix("options.")] = value
    try:
        return Options(**{key: plain(value) for key, value in given.items() if value is not None})
    except ValidationError as error:
        flag = "".join(f"{key}: ".replace("_", "-") for key in error.errors()[0]["loc"][:1])
        raise InputError(flag + cause_of(error)) from None


def parse_area(text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        x0, y0, x1, y1 = map(float, text.split(","))
    except ValueError:
        raise InputError(f"area: expected four numbers, X0,Y0,X1,Y1, not {text!r}") from None
    return [x0, y0, x1, y1]

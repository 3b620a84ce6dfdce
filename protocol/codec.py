"""Dataclasses to msgpack and back. Decoding checks every value against its field's annotation.

A dataclass that has grown names in `_first_release_fields` how many fields it began with. Its later
ones may be left off the end while they have their defaults, so that the first release reads it.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import msgpack
import numpy as np

from protocol.arrays import Bools, Floats, Ints, Records
from protocol.errors import PeerError

T = TypeVar("T")
_Reader = Callable[[Any], Any]
_ARRAY_TYPES: dict[Any, str | None] = {Floats: "<f8", Ints: "<i8", Bools: "|b1", Records: None}


def pack(value: object) -> bytes:
    """A dataclass becomes the list of its fields, and an array [dtype, shape, bytes]."""
    data: bytes = msgpack.packb(value, default=_plain)
    return data


def unpack(kind: type[T], data: bytes) -> T:
    return convert(kind, unpack_plain(data))


def unpack_plain(data: bytes) -> Any:
    try:
        return msgpack.unpackb(data, max_ext_len=0)
    except Exception as error:  # msgpack's errors share no base class
        raise PeerError("malformed", "not msgpack") from error


def convert(kind: type[T], plain: Any) -> T:
    hint: Any = kind
    try:
        value: T = _reader(hint)(plain)
    except (TypeError, ValueError, OverflowError) as error:
        raise PeerError("malformed", f"{kind.__name__}: {error}") from error
    return value


def later_fields(value: Any) -> list[str]:
    """The fields, at any depth, that keep the first release from reading a dataclass."""
    fields = dataclasses.fields(value)[_first_count(type(value)) :]
    names = [field.name for field in fields if not _is_default(value, field)]
    for item in vars(value).values():
        names += later_fields(item) if dataclasses.is_dataclass(item) else []
    return names


def _first_count(kind: Any) -> int:
    return getattr(kind, "_first_release_fields", 0) or len(dataclasses.fields(kind))


def _is_default(value: Any, field: dataclasses.Field[Any]) -> bool:
    item = getattr(value, field.name)
    return type(item) is type(field.default) and item == field.default


def _plain(value: Any) -> object:
    if isinstance(value, np.ndarray):
        dtype = value.dtype.newbyteorder("<")
        name = dtype.descr if dtype.names else dtype.str
        return [name, value.shape, value.astype(dtype).tobytes()]
    if isinstance(value, np.generic):
        return value.item()
    fields, least = list(dataclasses.fields(value)), _first_count(type(value))
    while len(fields) > least and _is_default(value, fields[-1]):
        fields.pop()
    return [getattr(value, field.name) for field in fields]


@cache
def _reader(hint: Any) -> _Reader:
    origin, arguments = get_origin(hint), get_args(hint)
    if hint in _ARRAY_TYPES:
        return lambda plain: _array(_ARRAY_TYPES[hint], plain)
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        hints = get_type_hints(hint)
        fields = [_reader(hints[field.name]) for field in dataclasses.fields(hint)]
        least = _first_count(hint)
        return lambda plain: hint(*_each(fields[: max(len(plain), least)], plain))
    if origin in (UnionType, Union):
        return lambda plain: _first([_reader(choice) for choice in arguments], plain)
    if origin is tuple and arguments[-1] is ...:
        return lambda plain: tuple(map(_reader(arguments[0]), _exactly(list, plain)))
    if origin is tuple:
        return lambda plain: tuple(_each([_reader(item) for item in arguments], plain))
    if origin is dict:
        key, item = map(_reader, arguments)
        return lambda plain: {key(k): item(v) for k, v in _exactly(dict, plain).items()}
    if hint is float:
        return _float
    if hint in (int, bool, str, bytes, NoneType):
        return lambda plain: _exactly(hint, plain)
    raise NotImplementedError(f"no wire form for {hint}")


def _exactly(kind: type, plain: Any) -> Any:
    if type(plain) is not kind:
        raise TypeError(f"expected {kind.__name__}, got {type(plain).__name__}")
    return plain


def _float(plain: Any) -> float:
    if type(plain) not in (int, float) or not math.isfinite(plain):
        raise ValueError("expected a finite number")
    return float(plain)


def _each(readers: list[_Reader], plain: Any) -> list[Any]:
    return [read(item) for read, item in zip(readers, _exactly(list, plain), strict=True)]


def _first(readers: list[_Reader], plain: Any) -> Any:
    for read in readers[:-1]:
        try:
            return read(plain)
        except (TypeError, ValueError):
            continue
    return readers[-1](plain)


def _array(wanted: str | None, plain: Any) -> Any:
    name, shape, data = _exactly(list, plain)
    if wanted is None:
        fields = _reader(tuple[tuple[str, str], ...])(name)
        if not fields or any(kind not in _FIELD_TYPES for _, kind in fields):
            raise TypeError("a record may hold only plain numbers")
        name = list(fields)
    elif name != wanted:
        raise TypeError(f"expected an array of {wanted}")
    sizes = _reader(tuple[int, ...])(shape)
    return np.frombuffer(_exactly(bytes, data), name).reshape(sizes).copy()


_FIELD_TYPES = {"|b1", "|u1", "<u2", "<u4", "<i4", "<i8", "<f4", "<f8"}

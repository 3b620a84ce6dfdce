"""Dataclasses to msgpack and back. Decoding checks every value against its field's annotation.

A dataclass that has gained fields gives its original number of them in `_first_release_fields`.
Later fields are left off the end while they have their defaults, so the first release can read it.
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
_FIELD_TYPES = {"|b1", "|u1", "<u2", "<u4", "<i4", "<i8", "<f4", "<f8"}  # allowed in `Records`
# Each call would make a tuple, and CPython keeps 2,000 freed ones of each size.
_fields: Callable[[Any], tuple[dataclasses.Field[Any], ...]] = cache(dataclasses.fields)


def pack(value: object) -> bytes:
    """A dataclass becomes the list of its fields, and an array [dtype, shape, bytes]."""
    data: bytes = msgpack.packb(value, default=_to_plain)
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
    fields = _fields(type(value))[_required_fields(type(value)) :]
    names = [field.name for field in fields if not _is_default(value, field)]
    for item in vars(value).values():
        if dataclasses.is_dataclass(item):
            names += later_fields(item)
    return names


def _required_fields(kind: Any) -> int:
    return getattr(kind, "_first_release_fields", 0) or len(_fields(kind))


def _is_default(value: Any, field: dataclasses.Field[Any]) -> bool:
    item = getattr(value, field.name)
    return type(item) is type(field.default) and item == field.default


def _to_plain(value: Any) -> object:
    if isinstance(value, np.ndarray):
        dtype = value.dtype.newbyteorder("<")
        name = dtype.descr if dtype.names else dtype.str
        return [name, value.shape, value.astype(dtype).tobytes()]
    if isinstance(value, np.generic):
        return value.item()
    fields = list(_fields(type(value)))
    required = _required_fields(type(value))
    while len(fields) > required and _is_default(value, fields[-1]):
        fields.pop()
    return [getattr(value, field.name) for field in fields]


@cache
def _reader(hint: Any) -> _Reader:
    """A function that checks a plain msgpack value against the annotation, and converts it."""
    origin, arguments = get_origin(hint), get_args(hint)
    if hint in _ARRAY_TYPES:
        return lambda plain: _read_array(_ARRAY_TYPES[hint], plain)
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return _dataclass_reader(hint)
    if origin in (UnionType, Union):
        return lambda plain: _read_union([_reader(choice) for choice in arguments], plain)
    if origin is tuple and arguments[-1] is ...:
        return lambda plain: tuple(map(_reader(arguments[0]), _require_type(list, plain)))
    if origin is tuple:
        return lambda plain: tuple(_read_items([_reader(item) for item in arguments], plain))
    if origin is dict:
        key, item = map(_reader, arguments)
        return lambda plain: {key(k): item(v) for k, v in _require_type(dict, plain).items()}
    if hint is float:
        return _read_float
    if hint in (int, bool, str, bytes, NoneType):
        return lambda plain: _require_type(hint, plain)
    raise NotImplementedError(f"no wire form for {hint}")


def _dataclass_reader(kind: Any) -> _Reader:
    hints = get_type_hints(kind)
    readers = [_reader(hints[field.name]) for field in _fields(kind)]
    required = _required_fields(kind)
    return lambda plain: kind(*_read_items(readers[: max(len(plain), required)], plain))


def _require_type(kind: type, plain: Any) -> Any:
    if type(plain) is not kind:
        raise TypeError(f"expected {kind.__name__}, got {type(plain).__name__}")
    return plain


def _read_float(plain: Any) -> float:
    if type(plain) not in (int, float) or not math.isfinite(plain):
        raise ValueError("expected a finite number")
    return float(plain)


def _read_items(readers: list[_Reader], plain: Any) -> list[Any]:
    return [read(item) for read, item in zip(readers, _require_type(list, plain), strict=True)]


def _read_union(readers: list[_Reader], plain: Any) -> Any:
    for read in readers[:-1]:
        try:
            return read(plain)
        except (TypeError, ValueError):
            continue
    return readers[-1](plain)


def _read_array(wanted: str | None, plain: Any) -> Any:
    """`wanted` is numpy's name of the type, or None for a structured array."""
    name, shape, data = _require_type(list, plain)
    if wanted is None:
        fields = _reader(tuple[tuple[str, str], ...])(name)
        if not fields or any(kind not in _FIELD_TYPES for _, kind in fields):
            raise TypeError("a record may hold only plain numbers")
        name = list(fields)
    elif name != wanted:
        raise TypeError(f"expected an array of {wanted}")
    sizes = _reader(tuple[int, ...])(shape)
    return np.frombuffer(_require_type(bytes, data), name).reshape(sizes).copy()

"""CURVE keys for the control traffic, and the files that hold them."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import zmq

from protocol.errors import InputError

KEY_FORMAT = 1
KEY_CHARACTERS = 40
MAX_FILE_BYTES = 4096
COORDINATOR_FILE, NODE_FILE = "coordinator.key", "node.key"


@dataclass(frozen=True)
class Keys:
    """One side's secret, and the other side's public key, in Z85. All nodes share one secret."""

    role: str  # "coordinator" or "node"
    secret: str = field(repr=False)
    peer_public: str = field(repr=False)

    @property
    def public(self) -> bytes:
        return zmq.curve_public(self.secret.encode())

    def to_json(self) -> str:
        return json.dumps({"format": KEY_FORMAT, **vars(self)}) + "\n"


def make_keys() -> tuple[Keys, Keys]:
    """The coordinator's and the nodes'."""
    coordinator_public, coordinator_secret = zmq.curve_keypair()
    node_public, node_secret = zmq.curve_keypair()
    return (
        Keys("coordinator", coordinator_secret.decode(), node_public.decode()),
        Keys("node", node_secret.decode(), coordinator_public.decode()),
    )


def write_keys(folder: Path) -> None:
    """Both files, readable by their owner alone. Existing keys are never replaced."""
    paths = [folder / COORDINATOR_FILE, folder / NODE_FILE]
    try:
        for path in paths:
            if path.exists():
                raise InputError(f"{path}: already exists; keys are never overwritten")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for path, keys in zip(paths, make_keys(), strict=True):
            write_key(path, keys)
    except OSError as error:
        raise InputError(f"{folder}: cannot write keys: {error.strerror}") from None


def write_key(path: Path, keys: Keys) -> None:
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write(keys.to_json())


def read_keys(path: Path, role: str) -> Keys:
    """`path` is the role's file, or the folder that holds it."""
    try:
        path = path / f"{role}.key" if path.is_dir() else path
        with path.open("rb") as file:
            return parse_keys(file.read(MAX_FILE_BYTES), role, str(path))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; `syncloc keygen` makes keys") from None


def parse_keys(text: bytes, role: str, source: str) -> Keys:
    # No message here may quote the file, and no chained error either: it holds a secret.
    try:
        data = json.loads(text)
        if type(data["format"]) is not int:
            raise ValueError
        keys = _valid_keys(data) if data["format"] == KEY_FORMAT else None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, zmq.ZMQError):
        raise InputError(f"{source}: not a key file as `syncloc keygen` wrote it") from None
    if keys is None:
        raise InputError(f"{source}: this key format needs a later version of syncloc")
    if keys.role != role:
        raise InputError(f"{source}: holds the other side's key; a {role} needs {role}.key")
    return keys


def _valid_keys(data: Any) -> Keys:
    keys = Keys(data["role"], data["secret"], data["peer_public"])
    if keys.role not in ("coordinator", "node"):
        raise ValueError
    for key in (keys.secret, keys.peer_public):
        if len(key) != KEY_CHARACTERS:
            raise ValueError
        zmq.curve_public(key.encode())  # raises unless the key is Z85
    return keys

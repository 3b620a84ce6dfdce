"""The refusal to go beyond loopback without either keys or a flag."""

import socket

import pytest
import zmq
from typer.testing import CliRunner

from protocol.errors import InputError
from syncloc.cli import app


class SocketOpened(Exception):
    pass


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.parametrize(
    "command",
    [
        "coordinator small --algorithm=clbp --bind=0.0.0.0:0",
        "coordinator small --algorithm=clbp --bind=[::]:0",
        "coordinator small --algorithm=clbp --bind=*:0",
        "node --id=a1 --coordinator=0.0.0.0:0",
        "node --id=a1 --coordinator=127.0.0.1:0 --bind=0.0.0.0",
    ],
)
def test_beyond_loopback_needs_keys_or_the_flag(rig, monkeypatch, command):
    def refuse(*_, **__):
        raise SocketOpened

    monkeypatch.setattr(socket, "socket", refuse)
    monkeypatch.setattr(zmq, "Context", refuse)
    with pytest.raises(InputError, match="--insecure"):
        invoke(*command.split())
    for permission in ("--insecure", f"--keys={rig.keys}"):
        with pytest.raises(SocketOpened):
            invoke(*command.split(), permission)

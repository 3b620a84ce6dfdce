"""What a file or a peer says is shown, and never obeyed by the terminal."""

import signal
import sys

import pytest
from typer.testing import CliRunner

from node.console.exits import exit_cleanly
from node.console.terminal import printable
from syncloc.cli import app


def test_only_control_characters_change():
    assert printable("Küche\t±1\n\x1b[31m\x9b\r\u202e") == "Küche\t±1\n\\x1b[31m\\x9b\\r\\u202e"


def test_a_scenario_cannot_reach_the_terminal(tmp_path, capsys, monkeypatch):
    path = tmp_path / "scenario.toml"
    arguments = ["run", str(path), "--engine", "simulation"]
    network = "[network]\nanchors_m = [[0,0],[9,0],[0,9]]\nsize_m = [9,9]\nagents = 1\n"
    path.write_text('name = "x\\u001b]0;TITLE\\u0007"\n' + network)
    assert "x\\x1b]0;TITLE\\x07" in CliRunner().invoke(app, arguments).stdout
    path.write_text('"a\\u001b]0;X\\u0007" = 1\n')
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, getattr(sys, name))  # to be put back
    with pytest.raises(SystemExit, match="2"):
        exit_cleanly(lambda: app(arguments))
    assert "a\\x1b]0;X\\x07: unknown key" in capsys.readouterr().err

import json
import stat

import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from protocol.errors import InputError
from protocol.keys import make_keys, parse_keys, read_keys
from syncloc.cli import app


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_keygen_makes_a_private_matching_pair_and_never_overwrites(tmp_path):
    folder = tmp_path / "keys"
    said = invoke("keygen", folder).output
    ours, theirs = read_keys(folder, "coordinator"), read_keys(folder / "node.key", "node")
    assert ours.peer_public.encode() == theirs.public and theirs.peer_public.encode() == ours.public
    assert [stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir()] == [0o600] * 2
    assert all(keys.secret not in said + repr(keys) for keys in (ours, theirs))
    with pytest.raises(InputError, match="already exists"):
        invoke("keygen", folder)
    assert read_keys(folder, "coordinator") == ours
    with pytest.raises(InputError, match="other side"):
        read_keys(folder / "coordinator.key", "node")
    with pytest.raises(InputError, match="keygen"):
        read_keys(tmp_path, "node")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_file_survives_an_editor(encoding):
    keys = make_keys()[1]
    text = json.dumps(json.loads(keys.to_json()), indent=2).replace("\n", "\r\n")
    assert parse_keys(text.encode(encoding), "node", "file") == keys


@pytest.mark.parametrize(
    "change",
    [{"format": 2}, {"secret": None}, {"secret": "x" * 35}, {"peer_public": "é" * 40}, {"role": 1}],
)
def test_a_damaged_key_file_is_refused_without_being_quoted(change):
    keys = make_keys()[1]
    with pytest.raises(InputError, match=r"^file: ") as refusal:
        parse_keys(json.dumps(json.loads(keys.to_json()) | change).encode(), "node", "file")
    assert keys.secret not in str(refusal.value)


@given(st.binary())
def test_no_bytes_break_the_key_reader(data):
    with pytest.raises(InputError):
        parse_keys(data, "node", "file")

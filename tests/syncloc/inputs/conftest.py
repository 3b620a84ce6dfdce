import pytest

from syncloc.inputs.tables.layouts import memory


@pytest.fixture
def saved(tmp_path):
    def save(content, name="log.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture(params=[1, 10_000], ids=["row by row", "at once"])
def block_rows(request, monkeypatch):
    monkeypatch.setattr(memory, "MEMORY_BLOCK_ROWS", request.param)
    return request.param

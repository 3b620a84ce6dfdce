import pytest

from syncloc.outputs.report import page


@pytest.fixture
def undrawn(monkeypatch):
    """Run folders get an empty report, since drawing one takes seconds."""
    monkeypatch.setattr(page, "render_report", lambda results: "")

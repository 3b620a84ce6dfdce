import pytest

from tests.syncloc.tracking.world import World


@pytest.fixture
def world():
    return World()

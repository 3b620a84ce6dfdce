import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

# A shell ignores Ctrl-C in its background jobs, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def field_data():
    """The folder of real recordings, which is not part of the project."""
    folder = os.environ.get("SYNCLOC_FIELD_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SYNCLOC_FIELD_DATA does not name the folder of field recordings")
    return Path(folder)

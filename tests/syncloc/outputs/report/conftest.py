import json
import os
import re
import shutil
import subprocess
from urllib.parse import unquote

import pytest


@pytest.fixture
def browse(tmp_path):
    """Open a file in headless Chromium, and return the URL-encoded JSON left in its body."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("Chromium is not installed")
    command = [program, "--headless", "--disable-gpu", "--disable-background-networking"]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", "--allow-file-access-from-files"]
    command += [f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")

    def look(path):
        done = subprocess.run(
            [*command, path.as_uri()], capture_output=True, text=True, timeout=120
        )
        body = re.search(r"<body>(%7B.*?)\s*</body>", done.stdout, re.S)
        assert body, done.stdout + done.stderr
        return json.loads(unquote(body[1]))

    return look

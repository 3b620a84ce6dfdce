"""A base image that needs no registry, and testbeds in fresh copies of the project."""

import json
import os
import re
import secrets
import shutil
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import pytest

import syncloc

ROOT = Path(__file__).parents[2]
SUITE, PYTHON = "bookworm", "3.11"
BASE = f"syncloc-test-base:{SUITE}"  # kept for the next time; all else is removed
LABEL = "syncloc.test"  # every image that is built on the base inherits it
TIMEOUT_S = 900


def call(*command, check=True, **options):
    """The command's output, both streams in one."""
    done = subprocess.run(
        list(map(str, command)),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=TIMEOUT_S,
        **options,
    )
    assert not (check and done.returncode), f"{command}:\n{done.stdout}"
    return done.stdout.strip()


def debian_mirror():
    """The one that apt uses here. With none, debootstrap takes its default."""
    if not shutil.which("apt-get"):
        return []
    query = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian"]
    return re.findall(r"^https?://\S+", call(*query, check=False), re.MULTILINE)[:1]


@pytest.fixture(scope="session")
def base(tmp_path_factory):
    if not call("docker", "images", "--quiet", BASE):
        folder = tmp_path_factory.mktemp("base")
        root, archive = folder / "root", folder / "root.tar"
        packages = "--include=python3,python3-venv"
        call("debootstrap", "--variant=minbase", packages, SUITE, root, *debian_mirror())
        unwanted = ("var/cache/apt", "var/lib/apt/lists", "usr/share/doc", "usr/share/locale")
        call("tar", "-C", root, *(f"--exclude=./{path}" for path in unwanted), "-cf", archive, ".")
        path = "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin"
        call("docker", "import", f"--change=LABEL {LABEL}=1", f"--change={path}", archive, BASE)
        shutil.rmtree(folder)
    return BASE


@pytest.fixture(scope="session")
def wheels(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheels")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = project["project"]["dependencies"] + project["build-system"]["requires"]
    options = ["--quiet", f"--dest={folder}", f"--python-version={PYTHON}", "--only-binary=:all:"]
    call(sys.executable, "-m", "pip", "download", *options, *needed)
    return folder


@pytest.fixture(scope="session")
def source(tmp_path_factory):
    """What a clone would hold, as it is when the tests begin."""
    folder = tmp_path_factory.mktemp("source")
    listed = call("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in filter(lambda name: (ROOT / name).is_file(), listed.split("\0")):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    return folder


@pytest.fixture(scope="session")
def image():
    """A name. The first testbed that starts builds it."""
    name = f"syncloc-test:{secrets.token_hex(4)}"
    yield name
    call("docker", "rmi", name, check=False)
    call("docker", "image", "prune", "--force", f"--filter=label={LABEL}")


class Testbed:
    def __init__(self, folder, base, image):
        self.folder, self.image = folder, image
        self.name = f"syncloc-test-{secrets.token_hex(4)}"
        self._environment = os.environ | {
            "SYNCLOC_BASE": base,
            "SYNCLOC_IMAGE": image,
            "COMPOSE_PROJECT_NAME": self.name,
            "COMPOSE_HTTP_TIMEOUT": str(TIMEOUT_S),
        }
        has_v2 = (
            subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0
        )
        self._compose = ["docker", "compose"] if has_v2 else ["docker-compose"]
        self.address_holders = []
        self._label = f"com.docker.compose.project={self.name}"

    call = staticmethod(call)

    def compose(self, *arguments):
        return call(*self._compose, *arguments, cwd=self.folder, env=self._environment)

    def ensure_image(self):
        if not call("docker", "images", "--quiet", self.image):
            self.compose("build")

    def generate(self, *arguments):
        text = call(sys.executable, "-m", "syncloc", "compose", *arguments, cwd=self.folder)
        (self.folder / "docker-compose.yml").write_text(text)

    def containers(self):
        """Each container's description, by its service."""
        ids = call("docker", "ps", "--all", "--quiet", f"--filter=label={self._label}").split()
        found = json.loads(call("docker", "inspect", *ids))
        return {c["Config"]["Labels"]["com.docker.compose.service"]: c for c in found}

    def wait(self):
        """Each service's exit status, once all have ended."""
        ids = {name: container["Id"] for name, container in self.containers().items()}
        return dict(zip(ids, map(int, call("docker", "wait", *ids.values()).split()), strict=True))

    def await_log(self, container, text):
        give_up_s = time.monotonic() + TIMEOUT_S
        while True:
            running = call("docker", "inspect", "--format={{.State.Running}}", container) == "true"
            if text in (log := call("docker", "logs", container)):
                return
            assert running and time.monotonic() < give_up_s, log
            time.sleep(0.1)

    @staticmethod
    def address_of(container):
        template = "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}"
        return call("docker", "inspect", f"--format={template}", container)

    def take_free_address(self):
        """The lowest, which is the one that a container has just given up."""
        options = ["--detach", f"--network={self.name}_default", "--entrypoint=sleep"]
        self.address_holders.append(call("docker", "run", *options, self.image, TIMEOUT_S))

    def move(self, container, away=lambda: None):
        """Cut a container off, and let it return to find its address taken."""
        network = f"{self.name}_default"
        before = self.address_of(container)
        call("docker", "network", "disconnect", network, container)
        self.take_free_address()
        away()
        call("docker", "network", "connect", network, container)
        assert self.address_of(container) != before

    def runs(self):
        return sorted(path for path in (self.folder / "runs").iterdir() if path.is_dir())

    def result(self):
        return syncloc.open_run(self.runs()[-1])


@pytest.fixture
def testbed(tmp_path, source, wheels, base, image):
    folder = shutil.copytree(source, tmp_path / "clone")
    shutil.copytree(wheels, folder / "wheels", copy_function=os.link)
    testbed = Testbed(folder, base, image)
    yield testbed
    print(testbed.compose("logs", "--tail=20"))
    for container in testbed.address_holders:
        call("docker", "rm", "--force", container)
    testbed.compose("down", "--volumes", "--timeout=1")

"""A compose file for a scenario: one coordinator, and one container for each node."""

import re
from pathlib import Path

import tomli_w

from coordinator.network import ContinuousNetwork, Network
from coordinator.scenarios.keys import Scenario
from node.estimators.registry import files_in, split_stages
from protocol.errors import InputError

MAX_CONTAINERS = 1000  # a Linux bridge has 1,023 ports
MAX_SCENARIO_BYTES = 120_000  # Linux allows 128 KiB for one environment variable
USUAL_NEIGHBOUR_ENTRIES = 1024  # Linux's default, shared by all the containers of a host

_TEMPLATE = """\
# Made by `syncloc compose`. Keep it beside the Dockerfile, and start it with `docker compose up`.
{live_advice}{advice}
x-node: &node
  image: &image ${{SYNCLOC_IMAGE:-syncloc:local}}
  pull_policy: never
  entrypoint: {node_entry}
  depends_on: [coordinator]
  volumes:
    - node-key:/keys/node:ro{mounts}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]{node_lifetime}

services:
  coordinator:
    image: *image
    pull_policy: build
    build:
      context: .
      args:
        BASE: ${{SYNCLOC_BASE:-python:3.11-slim}}
    entrypoint: {coordinator_entry}
    environment:
      SYNCLOC_SCENARIO: |
{scenario}
    volumes:
      - ./runs:/runs
      - coordinator-key:/keys/coordinator
      - node-key:/keys/node{coordinator_mounts}
    tmpfs: [/tmp]
    read_only: true
    # Root only for long enough to become a user who may write in ./runs.
    user: root
    cap_drop: [ALL]
    cap_add: [SETUID, SETGID]
    security_opt: ["no-new-privileges:true"]{coordinator_lifetime}{coordinator_live}
{nodes}

networks:
  default:
    internal: true{live_network}

volumes:
  coordinator-key:
  node-key:
"""
_ENTRY = ["python", "-m", "syncloc._container"]
# For a continuous run. Once stopped, the coordinator needs time to store its result and report.
_RESTART_ENDLESS, _RESTART_TIMED = "restart: unless-stopped", 'restart: "on-failure:5"'
_LONG_RUNNING = ["stop_grace_period: 2m", "logging: {driver: json-file, options: {max-size: 10m}}"]
_LIVE_ADVICE = "# The coordinator then prints the address of the live map.\n"
_LIVE_SERVICE = """
    networks: [default, live]
    ports: ["127.0.0.1:{port}:{port}"]"""
_LIVE_NETWORK = """
  # An internal network publishes no ports. Without masquerading, this one is no way out either.
  live:
    driver_opts: {com.docker.network.bridge.enable_ip_masquerade: "false"}"""


def compose_file(
    scenario: Scenario, network: Network | ContinuousNetwork, live_port: int | None = None
) -> str:
    """ASCII only, so that no console's code page can change an id."""
    if live_port == 0:
        raise InputError("live: a compose file needs a fixed port, not 0")
    if len(network.ids) > MAX_CONTAINERS:
        raise InputError(
            f"{scenario.name}: {len(network.ids):,} nodes are over the limit of "
            f"{MAX_CONTAINERS:,} containers on one network"
        )
    algorithm = scenario.run.algorithm
    # Each estimator file is mounted into the containers.
    targets = {path: f"/estimators/stage{k}.py" for k, path in enumerate(files_in(algorithm), 1)}
    mounts = [
        f"- {{type: bind, source: {_quoted(str(Path(path).resolve()))}, target: {target}, "
        "read_only: true}"
        for path, target in targets.items()
    ]
    stages = "+".join(targets.get(stage, stage) for stage in split_stages(algorithm))
    text = _scenario_text(scenario, with_algorithm=not targets)
    options = [f"--algorithm={stages}"] if targets else []  # only an option may name a Python file
    options += [f"--live=0.0.0.0:{live_port}"] if live_port else []
    restart, long_running = [], []
    if isinstance(network, ContinuousNetwork):
        restart = [_RESTART_TIMED if network.periods else _RESTART_ENDLESS]
        long_running = _LONG_RUNNING
    return _TEMPLATE.format(
        node_lifetime=_added_lines(restart, indent=2),
        coordinator_lifetime=_added_lines(restart + long_running, indent=4),
        advice=_neighbour_table_advice(network),
        live_advice=_LIVE_ADVICE if live_port else "",
        node_entry=_yaml_list([*_ENTRY, "node", *targets.values()]),
        coordinator_entry=_yaml_list([*_ENTRY, "coordinator", *options]),
        coordinator_live=_LIVE_SERVICE.format(port=live_port) if live_port else "",
        live_network=_LIVE_NETWORK if live_port else "",
        mounts=_added_lines(mounts, indent=4),
        coordinator_mounts=_added_lines(mounts, indent=6),
        scenario="\n".join(f"        {line}" for line in text.split("\n") if line),
        nodes="\n".join(
            f"  {name}: {{<<: *node, command: {_yaml_list([id_])}}}"
            for name, id_ in _services(network).items()
        ),
    )


def _scenario_text(scenario: Scenario, with_algorithm: bool) -> str:
    """The scenario as TOML, escaped for an environment variable of the compose file."""
    keys = scenario.model_dump(exclude_unset=True, exclude_none=True)
    if not with_algorithm:
        del keys["run"]["algorithm"]
    text = "\n".join(map(_escaped, tomli_w.dumps(keys).split("\n"))).strip()
    if len(text) > MAX_SCENARIO_BYTES:
        raise InputError(
            f"{scenario.name}: {len(text):,} bytes of TOML are over a compose file's limit of "
            f"{MAX_SCENARIO_BYTES:,}"
        )
    return text


def _services(network: Network | ContinuousNetwork) -> dict[str, str]:
    """Each id by its service's name. Names are host names too, so few characters will do."""
    services: dict[str, str] = {}
    nodes = network.plan.nodes if isinstance(network, Network) else network.nodes
    for number, (id_, anchor) in enumerate(zip(network.ids, nodes.anchor, strict=True), 1):
        role = "anchor" if anchor else "agent"
        name = f"{role}-{id_.lower()}"
        if name in services or not re.fullmatch("[A-Za-z0-9]{1,32}", id_):
            name = f"{role}-no-{number}"
        services[name] = id_
    return services


def _neighbour_table_advice(network: Network | ContinuousNetwork) -> str:
    count = len(network.ids)
    # In a continuous run, any two nodes may come into range.
    links = len(network.plan.peer) if isinstance(network, Network) else count * (count - 1)
    entries = links + 2 * count
    if entries < 0.8 * USUAL_NEIGHBOUR_ENTRIES:
        return ""
    return (
        f"# These containers need {entries:,} entries in the host's neighbour table, so first:\n"
        f"#   sudo sysctl net.ipv4.neigh.default.gc_thresh2={2 * entries}"
        f" net.ipv4.neigh.default.gc_thresh3={4 * entries}\n"
    )


def _added_lines(lines: list[str], indent: int) -> str:
    """For a placeholder at the end of a line of the template."""
    return "".join("\n" + " " * indent + line for line in lines)


def _yaml_list(texts: list[str]) -> str:
    return f"[{', '.join(map(_quoted, texts))}]"


def _quoted(text: str) -> str:
    return '"' + _escaped(text.replace("\\", "\\\\").replace('"', '\\"')) + '"'


def _escaped(text: str) -> str:
    """For the inside of double quotes, where TOML and YAML share these escapes.

    Compose itself would read a single `$` as the start of a variable.
    """
    return re.sub("[^ -~]", lambda found: f"\\U{ord(found[0]):08x}", text).replace("$", "$$")

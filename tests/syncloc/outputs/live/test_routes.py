"""The live map's routes, guards and limits, over real sockets on loopback."""

import json
import socket
from contextlib import ExitStack, closing, suppress

import pytest

import syncloc
from benchmarks.live_client import Client, until
from coordinator.engines.continuous import play_periods
from coordinator.engines.outcome import Outcome
from coordinator.referee.periods import PeriodReferee
from coordinator.scenarios.continuous import build_continuous
from coordinator.scenarios.files import load_scenario
from protocol.addresses import Address
from syncloc.outputs.live import access, feed, routes, server
from syncloc.outputs.live.emulated import ContinuousSource
from syncloc.outputs.live.live_map import LiveMap, live_address
from syncloc.outputs.live.state import Sample, Scene, View

OFF = json.dumps({"kind": "off", "node": "a1"})


class Served(Client):
    """A simulated warehouse, which goes on only when the test says so."""

    def __init__(self):
        self.map = LiveMap("0")
        super().__init__(self.map.url)
        scenario = load_scenario("warehouse")
        self.referee = PeriodReferee(build_continuous(scenario), "simulation")
        ContinuousSource(self.map, scenario, self.referee, "processes")  # so that it is not paced
        self._periods = play_periods(self.referee.network, self.referee.changes)

    def play(self, periods):
        for _ in range(periods):
            self.referee.watch(next(self._periods).snapshot)


@pytest.fixture(scope="module")
def shared():
    served = Served()
    with closing(served.map):
        served.play(25)
        yield served


@pytest.fixture
def served(monkeypatch):
    monkeypatch.setattr(feed, "STATES_PER_S", 1e9)
    monkeypatch.setattr(feed, "BYTES_PER_S", 1e15)
    monkeypatch.setattr(feed, "CPU_SHARE", 1e9)
    served = Served()
    with closing(served.map):
        yield served


def events(reader):
    """The states on a raw socket. A chunk's length has a line of its own, which is passed over."""
    with reader.makefile("rb") as lines:
        yield from (json.loads(line[6:]) for line in lines if line.startswith(b"data: "))


def has_room(client):
    with suppress(ConnectionError), client.stalled() as reader:
        return b" 200 " in reader.recv(100)


def test_the_state_has_a_results_nodes_and_the_links_that_they_hear(shared):
    state = shared.state()
    result = json.loads(shared.referee.result(Outcome()).to_json())
    assert state["time_s"] == pytest.approx(2.4) and state["score"]["position_rmse_m"] < 0.2
    for name in ("nodes", "traffic", "score", "walls_m"):
        assert state[name] == result[name]
    assert sum(it["air_bytes"] for it in state["details"]) == result["traffic"]["air_bytes"]
    ends = [end for link in state["links"] for end in (link["first"], link["second"])]
    heard = [it["neighbours"] for it in state["details"]]
    # A neighbour that has gone behind a rack is remembered for a second.
    assert 0.9 * sum(heard) < len(ends) <= 1.02 * sum(heard)
    history = json.loads(shared.request("/api/history")[1])["samples"]
    assert len(history) == 25 and history[-20:] == state["samples"]


def test_events_follow_the_run_and_a_change_shows_in_them(served):
    with served.stalled() as reader:
        states = events(reader)
        assert next(states)["phase"] == "starting"
        assert served.change(kind="off", node="a1")[0] == 409
        served.play(1)
        assert next(states)["changeable"]
        assert served.change(kind="off", node="a1")[0] == 202
        served.play(1)
        state = next(states)
    assert [it["id"] for it in state["nodes"] if it["status"] == "lost"] == ["a1"]
    assert [(it["kind"], it["period"]) for it in state["changes"]] == [("off", 2)]
    assert not any("a1" in link.values() for link in state["links"])


def test_only_the_pages_own_files_are_served(shared):
    assert b"static/main.js" in shared.request("/")[1]
    assert shared.request("/static/main.js")[0] == 200
    for path in ("/static/../feed.py", "/static/..%2Ffeed.py", "/static/", "/feed.py"):
        assert shared.request(path)[0] == 404


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "other.example"},
        {"Host": "127.0.0.1.other.example"},
        {"Host": "localhost@other.example"},
        {"Host": ""},
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec_Fetch_Site": "cross-site", "Sec_Fetch_Dest": "script"},
    ],
    ids=str,
)
def test_a_foreign_request_is_refused_even_with_the_token(shared, headers):
    asked = [("/", None), ("/static/main.js", None), ("/api/events", None), ("/api/faults", OFF)]
    for path, body in asked:
        status, answer = shared.request(f"{path}?token={shared.token}", body, **headers)
        assert status == 403 and b"foreign" in answer


def test_a_tunnel_and_a_link_from_elsewhere_are_not_foreign(shared):
    assert shared.request("/api/state", Host="localhost:9", Origin="http://localhost:9")[0] == 200
    assert shared.request("/", Sec_Fetch_Site="cross-site", Sec_Fetch_Dest="document")[0] == 200


def test_a_change_needs_the_token(shared):
    for query in ("", "?token=", "?token=%C3%A9", f"?token={shared.token[:-1]}"):
        assert shared.request(f"/api/faults{query}", OFF)[0] == 403
    shared.referee.changes.schedule(26)
    assert not shared.referee.changes.made


def test_beyond_loopback_reading_needs_the_token_too(monkeypatch):
    """The guard is told of every interface, while the socket stays on loopback."""
    guard = access.Access(Address("0.0.0.0", 0), "0.0.0.0")
    monkeypatch.setattr(access, "Access", lambda *given: guard)
    with closing(LiveMap("0")) as live:
        client = Client(live.url)
        for path in ("/", "/api/state", "/api/history", "/api/events"):
            assert client.request(path)[0] == 403
        assert client.request(f"/?token={client.token}", Host=socket.gethostname())[0] == 200
        assert client.request(f"/?token={client.token}", Host="other.example")[0] == 403


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        ("{", 400, "not JSON"),
        ("[" * 4000, 400, "not JSON"),
        (b"\xff\xfe\xff", 400, "not JSON"),
        ('{"kind": "off", "node": "\\ud800"}', 400, "node"),
        ('{"kind": "off", "node": "nobody"}', 400, "no node 'nobody'"),
        ('{"kind": "loss", "probability": NaN}', 400, "probability"),
        (" " * 4097, 413, "limit of 4,096"),
    ],
    ids=range(7),
)
def test_a_bad_change_is_refused_with_its_cause(shared, body, status, cause):
    answer = shared.request(f"/api/faults?token={shared.token}", body)
    assert answer[0] == status and cause in json.loads(answer[1])["error"]


def test_long_headers_are_refused(shared):
    assert shared.request("/", Cookie="x" * 30_000)[0] == 200
    assert shared.request("/", Cookie="x" * 33_000)[0] in (400, 431)


def test_rates_are_limited(monkeypatch):
    monkeypatch.setattr(routes, "CHANGES_PER_S", 0.5)
    monkeypatch.setattr(routes, "REQUESTS_PER_S", 5)
    with closing(LiveMap("0")) as live:
        client = Client(live.url)
        assert client.change(kind="off", node="a1")[0] == 409  # this source takes no changes
        until(lambda: b"0.5 changes a second" in client.change(kind="off", node="a1")[1])
        until(lambda: any(client.request("/api/state")[0] == 429 for _ in range(20)))


def test_viewers_and_connections_are_limited(served, monkeypatch):
    monkeypatch.setattr(routes, "MAX_STREAMS", 2)
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 4)
    with ExitStack() as stack:
        for _ in range(2):
            assert next(events(stack.enter_context(served.stalled())))
        assert served.request("/api/events")[0] == 503
        for _ in range(5):
            idle = stack.enter_context(socket.create_connection(served.address, 60))
        assert idle.recv(1) == b""

    until(lambda: has_room(served))


def test_stalled_readers_cost_no_states_and_are_dropped(served, monkeypatch):
    monkeypatch.setattr(server, "STALL_S", 1.0)
    monkeypatch.setattr(routes, "MAX_STREAMS", 20)
    made = []

    def show():
        def view():
            made.append(1)
            return View(warnings=["x" * 2**20])  # more than a socket's buffers hold

        served.map.feed.show(view, Sample(0.0))

    served.map.feed.begin(Scene())
    show()
    with ExitStack() as stack:
        idle = stack.enter_context(socket.create_connection(served.address, 60))
        readers = [stack.enter_context(served.stalled()) for _ in range(20)]
        assert all(b" 200 " in reader.recv(100) for reader in readers)
        until(lambda: made)
        until(lambda: show() or has_room(served))
        assert len(made) <= 4  # only for readers that had not yet stalled, of some twenty shown
        assert idle.recv(1) == b""


def test_a_taken_port_is_an_error_before_any_node_starts(monkeypatch):
    monkeypatch.setattr("subprocess.Popen", lambda *args, **options: pytest.fail("a node started"))
    with socket.create_server(("127.0.0.1", 0)) as taken:
        where = f"127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(syncloc.InputError, match=f"{where}: the port is taken"):
            syncloc.run("warehouse", live=where)


def test_an_address_without_a_host_is_on_loopback():
    assert live_address("80") == live_address(":80") == ("127.0.0.1", 80)
    assert live_address("[::1]") == ("::1", 7448)
    for wrong in ("", "70000", "http://localhost:80", True):
        with pytest.raises(syncloc.InputError, match="live: "):
            live_address(wrong)

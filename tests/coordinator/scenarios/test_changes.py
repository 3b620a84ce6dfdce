"""Changes to a running network: what they do to the world, and which are refused."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coordinator.scenarios import changes
from coordinator.scenarios.changes import ChangeLog
from node.radio.continuous.changes import with_changes
from node.radio.continuous.local_medium import LocalMedium
from protocol import control
from protocol.errors import InputError, PeerError, RunError
from tests.helpers import network_of

FAULTS = [
    {"kind": "crash", "nodes": ["a2", "a3"], "at": 5},
    {"kind": "loss", "probability": 0.3, "nodes": ["A2"]},
]
NETWORK = network_of("warehouse", faults=FAULTS, channel__loss=0.2)
A1, A2, A3 = (NETWORK.ids.index(id_) for id_ in ("a1", "a2", "a3"))
nodes = st.sampled_from(["a1", "a2", "A3"])
requests = st.one_of(
    st.fixed_dictionaries({"kind": st.sampled_from(["off", "on", "return"]), "node": nodes}),
    st.fixed_dictionaries({"kind": st.just("move"), "node": nodes, "to_m": st.just([3, 4])}),
    st.fixed_dictionaries({"kind": st.just("clock-step"), "node": nodes, "step_s": st.just(1)}),
    st.fixed_dictionaries({"kind": st.just("loss"), "probability": st.floats(0, 1)}),
)


def log_of(*timed):
    log = ChangeLog(NETWORK)
    for period, request in timed:
        log.request(request)
        log.schedule(period)
    return log


def world(medium, period):
    """All that the radios do in one period."""
    sender, receiver = np.nonzero(~np.eye(len(medium.numbers), dtype=bool))
    arrivals = medium.receive(sender, receiver, period, medium.emission_ps(sender, period))
    return medium.down(medium.numbers, period).tolist(), arrivals.frame.tolist(), [*arrivals.rx_ps]


@settings(max_examples=12)
@given(st.lists(requests, max_size=4), st.lists(requests, min_size=1, max_size=4))
def test_a_change_leaves_the_past_alone_and_nodes_derive_the_same_world(earlier, later):
    before = [(7, request) for request in earlier]
    log = log_of(*before, *((10, request) for request in later))
    assert world(log.network.medium, 9) == world(log_of(*before).network.medium, 9)
    message = control.decode(control.encode(log.message))
    assert world(with_changes(NETWORK.medium, message.changes), 11) == world(log.network.medium, 11)
    restored = ChangeLog(NETWORK)
    restored.restore(list(log.made))
    assert restored.message == log.message


def test_switching_on_ends_a_scenarios_crash_for_that_node_alone():
    medium = log_of((8, {"kind": "on", "node": "a2"})).network.medium
    down = [medium.down(np.array([A2, A3]), period).tolist() for period in (4, 7, 8)]
    assert down == [[False, False], [True, True], [False, True]]


def test_a_moved_node_stays_there_until_it_is_put_back():
    move, back = {"kind": "move", "node": "a1", "to_m": [3, 4]}, {"kind": "return", "node": "a1"}
    medium, periods = log_of((10, move), (20, back)).network.medium, np.arange(1, 31)
    at = np.full(30, A1), 1, medium.emission_ps(np.full(30, A1), periods)
    held = (periods >= 10) & (periods < 20)
    np.testing.assert_allclose(medium.position_m(*at)[held] + NETWORK.origin_m, [[3, 4]] * 10)
    np.testing.assert_array_equal(
        medium.position_m(*at)[~held], NETWORK.medium.position_m(*at)[~held]
    )


def test_the_loss_takes_the_place_of_the_scenarios():
    losses = [(40, {"kind": "loss", "probability": 1}), (50, {"kind": "loss", "probability": 0})]
    local_medium = LocalMedium(log_of(*losses).network.medium, NETWORK.ids.index("A1"))
    heard = [
        bool(local_medium.arrival(NETWORK.ids.index("A4"), period)) for period in range(1, 100)
    ]
    assert 20 < sum(heard[:39]) < 39 and not any(heard[39:49]) and all(heard[49:])


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        ([], "JSON object"),
        ({"kind": "explode"}, "kind: must be"),
        ({"kind": "off"}, "needs `node`"),
        ({"kind": "loss", "probability": 0, "node": "a1"}, "takes no `node`"),
        ({"kind": "loss", "probability": 2}, "probability: must be"),
        ({"kind": "move", "node": "a1", "to_m": [1, 2, 3]}, "needs 2 coordinates"),
        ({"kind": "move", "node": "a1", "to_m": [1e9, 0]}, "to_m: must be"),
        ({"kind": "clock-step", "node": "A1", "step_s": 1}, "master"),
    ],
)
def test_a_bad_request_is_refused(request_, cause):
    with pytest.raises(InputError, match=cause):
        log_of((1, request_))


def test_changes_are_limited(monkeypatch):
    monkeypatch.setattr(changes, "MAX_CHANGES", 2)
    log = log_of((1, {"kind": "off", "node": "a1"}))
    log.request({"kind": "on", "node": "a1"})
    with pytest.raises(RunError, match="limit of 2"):
        log.request({"kind": "off", "node": "a1"})


def test_a_node_refuses_a_change_that_is_not_of_its_network():
    for fields in [("off", 99, ()), ("move", 0, (1.0,)), ("melt", 0, ()), ("on", None, ())]:
        with pytest.raises(PeerError):
            with_changes(NETWORK.medium, [control.Change(1, *fields)])

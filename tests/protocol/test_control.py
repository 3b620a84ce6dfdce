import contextlib
from dataclasses import dataclass, replace

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from node.plan import Pace
from node.process.orders import Orders
from protocol import control
from protocol.arrays import Floats, Records
from protocol.codec import later_fields, pack, unpack
from protocol.errors import PeerError
from tests.helpers import network_of

counts = st.integers(0, 2**40)
tallies = st.builds(control.Tally, counts, counts, counts, st.dictionaries(st.text(), counts))
neighbours = st.lists(st.tuples(counts, st.text(), counts)).map(tuple)
hellos = st.builds(control.Hello, st.text(), st.text(), counts)
places = st.lists(st.floats(-1e9, 1e9)).map(tuple)
terms = st.builds(control.Terms, st.binary(), places, counts, st.booleans())
changes = st.builds(control.Change, counts, st.text(), st.none() | counts, places)
kinds = st.lists(st.text()).map(tuple)
last = st.none() | st.builds(control.Heartbeat, hellos, tallies), st.none() | st.binary()
messages = st.one_of(
    st.builds(control.Assign, st.binary(), st.binary(), st.none() | terms),
    st.builds(control.Reports, counts, counts, kinds, st.binary(), st.booleans(), *last),
    st.builds(control.Rejoin, hellos, counts, st.binary(), counts, counts, counts, st.binary()),
    tallies,
    hellos,
    st.builds(control.Start, counts, counts, neighbours),
    st.builds(control.Done, tallies, st.binary()),
    st.builds(control.Stop),
    st.builds(control.Speaks, counts),
    st.builds(control.Changes, st.lists(changes).map(tuple)),
    st.builds(control.Changed, counts),
)


@given(messages)
def test_a_message_survives(message):
    assert control.decode(control.encode(message)) == message


@given(messages, st.data())
def test_a_damaged_message_is_a_peers_error_or_another_message(message, data):
    encoded = bytearray(control.encode(message))
    encoded[data.draw(st.integers(0, len(encoded) - 1))] = data.draw(st.integers(0, 255))
    with contextlib.suppress(PeerError):
        assert isinstance(control.decode(bytes(encoded)), control.Message)


@pytest.mark.parametrize(
    ("plain", "reason"),
    [
        ([2, 0, []], "version"),
        ([1, 99, []], "malformed"),
        ([1, 0, ["a", "host"]], "malformed"),
        ([1, 0, ["a", "host", "80"]], "malformed"),
        ([1, 0, ["a", "host", True]], "malformed"),
    ],
)
def test_a_wrong_message_is_refused(plain, reason):
    with pytest.raises(PeerError) as refusal:
        control.decode(msgpack.packb(plain))
    assert refusal.value.reason == reason


@dataclass
class Sample:
    number: float
    values: Floats
    rows: Records


@pytest.mark.parametrize(
    ("place", "wrong"),
    [
        (0, float("nan")),
        (1, ["<i8", [1], bytes(8)]),
        (1, ["<f8", [2], bytes(8)]),
        (2, [[["a", "|O"]], [1], bytes(8)]),
    ],
)
def test_numbers_and_arrays_are_checked(place, wrong):
    plain = msgpack.unpackb(pack(Sample(1.0, np.ones(1), np.ones(1, [("a", "<f8")]))))
    assert unpack(Sample, msgpack.packb(plain)).rows["a"] == 1
    plain[place] = wrong
    with pytest.raises(PeerError):
        unpack(Sample, msgpack.packb(plain))


def test_orders_survive_and_give_an_agent_no_position():
    network, rows = network_of("small", faults=[{"kind": "loss"}]), np.array([7])
    data = pack(Orders(network.plan.select(rows), Pace(1.0), network.medium.select(rows), False))
    orders = unpack(Orders, data)
    assert pack(orders) == data
    assert orders.plan.settings == network.plan.settings
    assert np.isnan(orders.plan.nodes.position_m).all()


def test_added_fields_travel_only_where_they_are_set():
    plan = network_of("small").plan
    lengths = [len(msgpack.unpackb(pack(it))) for it in (plan.nodes, plan.settings)]
    assert lengths == [3, 20] and not later_fields(plan)  # as in the first release
    nodes = replace(plan.nodes, sigma_m=np.full((12, 2), 0.2))
    plan = replace(plan, nodes=nodes, settings=replace(plan.settings, link_sigma_m=0.0))
    again = unpack(type(plan), pack(plan))
    assert later_fields(again) == ["link_sigma_m", "sigma_m"]
    assert (again.nodes.sigma_m == 0.2).all() and again.settings == plan.settings
    plain = msgpack.unpackb(pack(nodes))
    for wrong in (plain[:2], [*plain, None], 3):
        with pytest.raises(PeerError):
            unpack(type(nodes), msgpack.packb(wrong))

"""A beacon's bytes, and the ranges that a neighbour table makes of beacons."""

from dataclasses import replace

import numpy as np
import pytest

from node.continuous.batch import ContinuousBatch
from node.continuous.beacons import BELIEF, ECHOES, MAX_NEIGHBOURS, BeaconFormat, Receptions
from node.continuous.neighbours import SILENT_PERIODS
from node.model.state import Layout
from node.settings import Nodes, Settings
from node.tracking.beliefs import Beliefs
from protocol.errors import PeerError
from protocol.frames import EVERYONE, TAG_BYTES, Frame, encode
from protocol.instants import M_PER_PS, wrapped

PERIOD_PS = 10**11
SETTINGS = Settings(2, (0.0, 0.0), 20.0, sigma_m=0.05, skew_sigma=2e-5)


def batch_of(number, place_m=(np.nan, np.nan), master=False, ranging=False):
    nodes = Nodes(np.array([number]), np.array([place_m], float), np.array([master]))
    return ContinuousBatch(nodes, SETTINGS, 0.1, ranging)


def receptions(rx_ps, range_m=None):
    count = len(rx_ps)
    return Receptions(np.zeros(count, int), np.arange(count), np.array(rx_ps, np.int64), range_m)


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("ranging", [False, True])
@pytest.mark.parametrize("calibrate", [False, True])
def test_a_belief_survives_its_record(dimensions, ranging, calibrate):
    random, layout = np.random.default_rng(1), Layout(dimensions, not ranging, calibrate)
    beliefs = Beliefs.blank(layout, 20)
    root = random.normal(size=beliefs.covariance.shape) * 10 ** random.uniform(-3, 2, (20, 1, 1))
    beliefs.covariance[:] = root @ root.swapaxes(1, 2)
    beliefs.mean[:] = random.normal(0, 30, beliefs.mean.shape)
    beliefs.errors[:] = random.normal(size=beliefs.errors.shape)
    beliefs.modes[:], beliefs.alternative_m[:] = np.arange(20) % 2 + 1, 7
    settings = replace(SETTINGS, dimensions=dimensions, calibrate=calibrate)
    codec = BeaconFormat(settings, ranging).codec
    back, place, values = codec.decode(codec.encode(beliefs)), layout.position, slice(layout.values)
    assert back.mean[:, place] == pytest.approx(beliefs.mean[:, place], abs=1e-4)
    assert back.mean[::2, layout.velocity] == pytest.approx(
        beliefs.mean[::2, layout.velocity], 1e-3
    )
    assert back.alternative_m[1::2] == pytest.approx(7, abs=0.1)
    assert back.errors[..., values] == pytest.approx(beliefs.errors[..., values], abs=2e-3)
    sent_m2 = beliefs.covariance[:, place, place]
    assert back.covariance[:, place, place] == pytest.approx(sent_m2, 2e-3)


def test_what_is_not_a_beacon_is_refused():
    form = BeaconFormat(SETTINGS, False)
    belief, echo = bytes(form.belief.itemsize), bytes(form.echo.itemsize)
    form.check({BELIEF: belief, ECHOES: echo * form.most_echoes})
    not_finite = np.zeros(1, form.belief)
    not_finite["position_m"] = np.nan
    for parts in (
        {ECHOES: echo},
        {BELIEF: belief[1:]},
        {BELIEF: belief, 2: b"x"},
        {BELIEF: b"\3" + belief[1:]},
        {BELIEF: not_finite.tobytes()},
        {BELIEF: belief, ECHOES: echo * (form.most_echoes + 1)},
    ):
        with pytest.raises(PeerError):
            form.check(parts)


@pytest.mark.parametrize("start_ps", [0, 2**63 - 15 * PERIOD_PS], ids=["early", "across the wrap"])
def test_nodes_that_share_only_bytes_find_place_and_time(start_ps):
    """Each is a batch of one with its own phase and clock, and steps just before it sends."""
    places_m = np.array([[0, 0], [10, 0], [0, 10], [3.0, 4.0]])
    skews, offsets_ps = [0, 1e-5, -3e-5, 2e-5], [0, 5 * 10**12, -(10**9), 10**13]
    nodes = [batch_of(k, places_m[k], master=k == 0) for k in range(3)] + [batch_of(3)]
    form, inboxes = BeaconFormat(SETTINGS, False), [[] for _ in nodes]

    def stamp(node, at_ps):
        return wrapped(start_ps + offsets_ps[node] + at_ps + round(skews[node] * at_ps))

    for turn in range(4 * 30):
        me, sequence, at_ps = turn % 4, turn // 4 + 1, turn * PERIOD_PS // 4
        frames, rx_ps = zip(*inboxes[me], strict=True) if inboxes[me] else ((), ())
        now_ps, inboxes[me] = np.array([stamp(me, at_ps)]), []
        beacon = nodes[me].step(0.1, now_ps, now_ps, sequence, form.read(frames), receptions(rx_ps))
        frame = Frame(me, EVERYONE, sequence, form.parts(beacon))
        form.check(frame.parts)
        by_kind, *_ = form.air_cost(beacon, np.ones(1, bool))
        assert by_kind.total() == len(encode(frame)[0]) + TAG_BYTES
        for other in set(range(4)) - {me}:
            flight_ps = round(np.linalg.norm(places_m[me] - places_m[other]) / M_PER_PS)
            inboxes[other].append((frame, stamp(other, at_ps + flight_ps)))
    estimate = nodes[3].estimates()[0]
    assert estimate["status"] == 1 and estimate["neighbours"] == 3 and estimate["still"]
    assert estimate["position_m"] == pytest.approx(places_m[3], abs=0.005)
    assert abs(wrapped(int(estimate["reference_ps"]) - start_ps - at_ps)) < 50
    assert estimate["skew"] == pytest.approx(2e-5, abs=1e-9)


def test_a_crowd_is_echoed_in_turns_and_forgotten_when_it_falls_silent():
    form, node, echoed = BeaconFormat(SETTINGS, True), batch_of(500, ranging=True), set()
    parts = {BELIEF: bytes(form.belief.itemsize)}
    for sequence in range(1, 4):
        heard = form.read([Frame(sender, EVERYONE, sequence, parts) for sender in range(100)])
        now_ps = np.array([sequence * PERIOD_PS])
        crowd = receptions([now_ps[0] - 1000] * 100, np.full(100, 5.0))
        beacon = node.step(0.1, now_ps, now_ps, sequence, heard, crowd)
        assert len(beacon.echoes) == form.most_echoes
        echoed |= set(beacon.echoes["peer"].tolist())
    assert len(echoed) == node.estimates()["neighbours"][0] == MAX_NEIGHBOURS
    for sequence in range(4, 4 + 2 * SILENT_PERIODS):
        now_ps = np.array([sequence * PERIOD_PS])
        node.step(0.1, now_ps, now_ps, sequence, form.none(), receptions([], np.zeros(0)))
    assert node.estimates()["neighbours"][0] == 0

"""`track` on differences, blinks and overheard packets."""

import itertools

import numpy as np
import pytest

import syncloc
from tests.syncloc.tracking.world import World, rms, sigma_m
from tests.tdoa_sites import Site

ANCHORS = {"A": (0, 0), "B": (20, 0), "C": (20, 20), "D": (0, 20), "E": (10, -4)}


def differences(world, duration_s, pairs):
    for t in np.arange(0, duration_s, 0.1):
        flight_m = {id_: world.flight_m("tag", id_, t) for id_ in world.anchors}
        for a, b in pairs:
            row = {"time": f"{t:.1f}", "id": "tag", "a": a, "b": b}
            yield row | {"difference": flight_m[b] - flight_m[a]}


def broadcasts(world, duration_s, senders, receivers, stamped=lambda sender: True):
    for step in range(round(duration_s * 10)):
        for slot, sender in enumerate(senders):
            t = step / 10 + slot * 0.004
            for receiver in receivers:
                if receiver != sender:
                    tx, rx = world.packet(sender, receiver, t)
                    row = {"time": f"{t:.4f}", "from": sender, "to": receiver, "rx": rx}
                    yield row | {"tx": tx if stamped(sender) else None}


@pytest.mark.parametrize(
    "pairs",
    [[("A", b) for b in "BCDE"], list(itertools.pairwise("ABCDEA"))],
    ids=["one reference", "a ring"],
)
def test_differences_give_the_path_with_honest_sigmas(pairs):
    world = World(ANCHORS, sigma_m=0.1)
    result = syncloc.track(list(differences(world, 10, pairs)), world.nodes)
    error_m = rms(world.errors_m(result))
    assert {row.status for row in result.rows[20:]} == {"located"}
    assert error_m < 0.12
    stated_m = rms([sigma_m(row) for row in result.rows[20:]])
    assert 0.4 < error_m / stated_m < 1.5


def test_one_difference_locates_nobody():
    world = World(ANCHORS)
    result = syncloc.track(list(differences(world, 3, [("A", "B")])), world.nodes)
    assert {row.status for row in result.rows} == {"unlocated"}


@pytest.mark.parametrize("masters", ["ABCDE", "A"], ids=["synchronised", "free-running"])
def test_blinks_need_no_send_stamp(masters):
    world = World(ANCHORS, masters=masters)
    senders = ["tag"] if len(masters) > 1 else ["A", "tag"]
    rows = broadcasts(world, 6, senders, ANCHORS, stamped=lambda sender: sender != "tag")
    result = syncloc.track(list(rows), world.nodes)
    assert rms(world.errors_m(result, since=3)) < 0.15
    assert (result.nodes[-1].status, result.nodes[-1].clock) == ("located", None)


@pytest.mark.parametrize("delay_m", [0, 154.6])
def test_a_tag_that_only_listens(delay_m):
    world = World(ANCHORS, masters="A")
    world.delay_m = delay_m
    rows = list(broadcasts(world, 6, ANCHORS, [*ANCHORS, "tag"]))
    result = syncloc.track(rows, world.nodes, calibrate=delay_m > 0)
    assert rms(world.errors_m(result, since=3)) < 0.15


@pytest.mark.parametrize("loss", [0.05, 0.2])
def test_an_arrival_does_not_join_the_blink_that_its_receiver_missed(loss):
    site = Site(201, tags=1, free=False)
    rows = site.packets([], site.tags, loss=loss, epochs=60)
    result = syncloc.track(rows, site.nodes(), tick="dw1000", truth=site.truth())
    assert result.score.horizontal_rmse_m < 0.1

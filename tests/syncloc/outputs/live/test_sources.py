"""Finite runs and recordings on the live map, and the pace at which they play."""

import json
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

import syncloc
from benchmarks.live_client import Client
from syncloc.outputs.live import pace
from syncloc.outputs.live.live_map import LiveMap

RADIOS = Path(__file__).parents[4] / "examples" / "radios"


@pytest.fixture
def clock(monkeypatch):
    """In place of real time. It moves only by sleeping."""
    clock = SimpleNamespace(now_s=0.0)
    clock.monotonic = lambda: clock.now_s
    clock.sleep = lambda wait_s: setattr(clock, "now_s", clock.now_s + wait_s)
    monkeypatch.setattr(pace, "time", clock)
    return clock


@pytest.fixture
def live(clock):
    with closing(LiveMap("0")) as live:
        yield live


def test_a_pace_neither_races_after_a_delay_nor_waits_out_a_long_gap(clock):
    paced, shown_s = pace.Pace(longest_s=5), []
    for time_s, busy_s in [(100, 0), (101, 0.4), (102, 3), (103, 0), (900, 0), (0, 0), (1, 0)]:
        clock.sleep(busy_s)
        paced.wait(time_s)
        shown_s.append(clock.now_s)
    assert shown_s == pytest.approx([0, 1, 4, 5, 10, 10, 11])


@pytest.mark.parametrize("options", [{}, {"duration": 1.0}], ids=["finite", "continuous"])
def test_a_simulation_keeps_real_time_and_ends_on_its_result(live, clock, options):
    result = syncloc.run("small", engine="simulation", live=live, **options)
    assert result == syncloc.run("small", engine="simulation", **options)
    state, stored = Client(live.url).state(), json.loads(result.to_json())
    assert state["phase"] == "ended" and live.stays and not state["changeable"]
    assert all(state[name] == stored[name] for name in ("nodes", "score", "traffic"))
    assert sum(it["air_bytes"] for it in state["details"]) == result.traffic.air_bytes
    assert clock.now_s == pytest.approx(state["time_s"], abs=0.021) and clock.now_s > 0.1
    if not options:
        ends = [(link["first"], link["second"]) for link in state["links"]]
        assert sorted(ends) == sorted((link.first, link.second) for link in result.links)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_saved_file_plays_at_its_own_pace(live, clock, smooth):
    files = RADIOS / "ranges.csv", RADIOS / "cart.csv"
    result = syncloc.track(*files, truth=RADIOS / "cart-truth.csv", smooth=smooth, live=live)
    client = Client(live.url)
    cart, state = client.node("cart"), client.state()
    assert clock.now_s == pytest.approx(result.duration_s, abs=0.01) and live.stays
    assert cart["position"] == result.rows[-1].position and cart["measurements"] == 400
    assert [it["id"] for it in state["nodes"]] == [node.id for node in result.nodes]
    assert len(state["links"]) == 4 and state["score"] == result.score.model_dump()
    assert client.change(kind="off", node="cart")[0] == 409


@pytest.mark.parametrize("options", [{}, {"duration": 0.3}], ids=["finite", "continuous"])
def test_the_charts_have_the_channel_load_of_a_radio_profile(live, options):
    overrides = {"radio.profile": "dw1000", "exchange.spacing_s": 0.125}
    result = syncloc.run("small", engine="simulation", live=live, overrides=overrides, **options)
    state = Client(live.url).state()
    loads = [sample["channel_load"] for sample in state["samples"]]
    assert loads[-len(result.history) :] == [it.channel_load for it in result.history]
    assert state["traffic"]["airtime_s"] == result.traffic.airtime_s > 0

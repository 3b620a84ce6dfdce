"""`solve` on generated recordings, with the central solver."""

import json
import tomllib
from itertools import combinations

import numpy as np
import pytest
from typer.testing import CliRunner

import syncloc
from syncloc.cli import app
from syncloc.inputs.recordings.options import Options
from syncloc.inputs.replay.network import build_replay
from syncloc.inputs.tables.csv_text import write_rows

C = 299_792_458
PLACES = {"a": (0, 0), "b": (20, 1), "c": (18, 15), "d": (-1, 12), "=p": (6, 5), "q": (13, 9)}
NODES = [{"id": id_, "x": x, "y": y} for id_, (x, y) in list(PLACES.items())[:4]]
TRUTH = [{"id": id_, "x": x, "y": y} for id_, (x, y) in PLACES.items()]
SKEW_PPM = dict(zip(PLACES, (0, 12, -20, 5, 31, -8), strict=True))
UNIX_PS = 1_750_000_000 * 10**12


def solve(rows, nodes=NODES, **options):
    return syncloc.solve(rows, nodes, **{"algorithm": "central", "truth": TRUTH, **options})


def distance_m(a, b):
    return float(np.hypot(*np.subtract(PLACES[a], PLACES[b])))


def ranges():
    return [{"from": a, "to": b, "range": distance_m(a, b)} for a, b in combinations(PLACES, 2)]


def seconds(stamp_ps):
    return "{}.{:012}".format(*divmod(stamp_ps, 10**12))


def exchanges(write=seconds, stamps=6, gap_s=0.01, passes=6, ahead=None, speed=C, timed=False):
    """Clock k is k seconds and its skew ahead of the first, unless `ahead` adds picoseconds."""
    rows = []
    for count, (a, b) in enumerate([*combinations(PLACES, 2)] * passes):
        flight_s = distance_m(a, b) / speed
        at_s = count * gap_s + np.cumsum([0, flight_s, 2e-3, flight_s, 1e-3, flight_s])
        row = {"from": a, "to": b} | ({"time": count * gap_s} if timed else {})
        for k, (id_, time_s) in enumerate(zip((a, b, b, a, a, b)[:stamps], at_s, strict=False)):
            stamp_ps = round(time_s * (1e12 + SKEW_PPM[id_] * 1e6)) + UNIX_PS
            stamp_ps += list(PLACES).index(id_) * 10**12 + (ahead(id_, count) if ahead else 0)
            row[f"t{k + 1}"] = write(stamp_ps)
        rows.append(row)
    return rows


def clock_errors_ps(result, ahead=lambda id_, count: 0):
    return [
        node.clock.offset_ps
        - (k * 10**12 + ahead(node.id, 10**6))
        - (node.clock.at_ps - UNIX_PS) * SKEW_PPM[node.id] / 1e6
        for k, node in enumerate(result.nodes)
    ]


def assert_skews(result, within_ppm=0.001):
    found = {node.id: node.clock.skew_ppm for node in result.nodes}
    assert found == pytest.approx(SKEW_PPM, abs=within_ppm)


@pytest.mark.parametrize("stamps", [4, 6])
@pytest.mark.parametrize(
    "ahead",
    [
        lambda id_, count: 0,
        lambda id_, count: -UNIX_PS * (id_ == "q"),
        lambda id_, count: 60 * 10**12 * (id_ == "q" and count >= 45),
        lambda id_, count: -UNIX_PS * (id_ == "q" and count >= 45),
    ],
    ids=["unix", "uptime", "step", "reboot"],
)
def test_exchanges_give_positions_and_exact_clocks(stamps, ahead):
    result = solve(exchanges(stamps=stamps, ahead=ahead))
    assert result.score.position_rmse_m < 0.005
    assert max(map(abs, clock_errors_ps(result, ahead))) < 50
    assert result.nodes[0].clock.at_ps - UNIX_PS == pytest.approx(0.45e12, abs=0.1e12)
    assert_skews(result)
    assert not result.warnings


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize(("bits", "gap_s"), [(40, 1.0), (32, 0.01), (32, 0.1)])
def test_wrapping_counters_change_no_range_and_no_skew(bits, gap_s, timed):
    def write(stamp_ps):
        return (stamp_ps * 638_976 // 10**7 + 2**31) % 2**bits - 2**31

    result = solve(exchanges(write, gap_s=gap_s, timed=timed), tick="dw1000", wrap=bits)
    assert [link.range_m for link in result.links] == pytest.approx(
        [distance_m(link.first, link.second) for link in result.links], abs=0.005
    )
    assert_skews(result, 0.001 if timed or gap_s != 0.1 else 0.01)
    assert any("wrap every" in it for it in result.warnings) == (bits == 32 and not timed)


def test_a_slower_signal_keeps_metres_and_seconds():
    result = solve(exchanges(speed=343, gap_s=1), speed=343)
    assert result.score.position_rmse_m < 0.005
    assert max(map(abs, clock_errors_ps(result))) < 3e6  # a millimetre of sound


def test_missed_and_repeated_packets_are_counted_and_change_nothing():
    rows = exchanges()
    missed, late = rows[3] | {"t1": seconds(UNIX_PS + 77), "t4": 0}, dict(rows[5])
    late["t6"] += "9"
    result = solve([*rows, missed, late])
    assert result.set_aside == {"with a stamp of 0": 1, "duplicate": 1}
    assert result.nodes == solve(rows).nodes


def test_absurd_ranges_are_counted_and_change_nothing():
    absurd = [{"from": "a", "to": "q", "range": it} for it in (-4500, 338e3)]
    result = solve(ranges() + absurd)
    assert result.set_aside == {"with an impossible range": 2}
    assert result.nodes == solve(ranges()).nodes


def test_single_packets_take_rates_as_known_and_say_so():
    packets = [
        {"from": a, "to": b, "tx": 0, "rx": distance_m(a, b) / C + 4e-8 * (b == "q")}
        for a in "abcd"
        for b in ("=p", "q")
    ]
    result = solve(packets, [node | {"master": True} for node in NODES], offset_sigma=1e-7)
    assert result.score.position_rmse_m < 0.05
    assert result.nodes[-1].clock.offset_ps == pytest.approx(40_000, abs=200)
    assert "--skew-sigma" in result.warnings[0]
    assert max(abs(link.residual_m) for link in result.links) < 0.05


def test_listed_ids_may_differ_in_case_and_a_silent_anchor_is_no_reference():
    nodes = [{"id": "x", "x": 5, "y": 5}, *(node | {"id": node["id"].upper()} for node in NODES)]
    result = solve(exchanges(), nodes)
    assert result.score.position_rmse_m < 0.005
    assert result.nodes[1].clock.offset_ps == 0
    assert len(result.warnings) == 2


def test_a_master_that_is_seconds_off_is_named():
    warnings = solve(
        exchanges(), [node | {"master": node["id"] in "ad"} for node in NODES]
    ).warnings
    assert "marked as master, but far from the clock of a: d" in warnings


def test_a_device_log_brings_its_own_anchors(tmp_path):
    report = [
        f"000{k}[{n['x']:.2f},{n['y']:.2f},2.00]={distance_m(n['id'], 'q'):.2f}"
        for k, n in enumerate(NODES)
    ]
    (tmp_path / "les.txt").write_text(" ".join(report) + "\n")
    result = solve(tmp_path / "les.txt", [{"id": "tag", "x": None, "y": None, "z": 2}], truth=None)
    assert result.nodes[0].position == pytest.approx([13, 9, 2], abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": 0}, "sigma: must be"),
        ({"skew_sigma": float("nan")}, "skew-sigma: must be"),
        ({"area": (5, 0, 1, 9)}, "area: must be"),
        ({"tick": "fast"}, "tick: must be"),
        ({"tick": "dw1000"}, "holds ranges"),
        ({"wrap": 32}, "needs --tick"),
        ({"columns": {"distance": "d"}}, "'distance' is not one of"),
        ({"overrides": {"channel.loss": 0.1}}, "only options.KEY"),
        ({"overrides": {"options.depth": 1}}, "options.depth: unknown key"),
        ({"algorithm": "coop-sync"}, "needs time stamps"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(syncloc.InputError, match=message):
        solve(ranges(), **options)


def test_node_processes_refuse_more_than_a_frame_holds(monkeypatch):
    monkeypatch.setattr("syncloc.inputs.replay.network.MAX_ECHO_BYTES", 60)
    with pytest.raises(syncloc.InputError, match=r"node a measured 5 times.*--engine simulation"):
        solve(ranges(), engine="processes")


def test_the_command_prints_json_and_stores_its_options(tmp_path, monkeypatch):
    for name, rows in {"ranges": ranges(), "nodes": NODES}.items():
        with (tmp_path / f"{name}.csv").open("w") as file:
            write_rows(file, [list(rows[0]), *(list(row.values()) for row in rows)])
    command = ["solve", "ranges.csv", "--nodes", "nodes.csv"]
    command += ["--algorithm", "central", "--area", "-5,-5,30,20", "--out", "run", "--json"]
    monkeypatch.chdir(tmp_path)
    done = CliRunner().invoke(app, command, catch_exceptions=False)
    assert json.loads(done.stdout)["nodes"][-1]["position"] == pytest.approx([13, 9], abs=0.01)
    stored = tomllib.loads((tmp_path / "run" / "options.toml").read_text())
    assert (stored["format"], stored["area"]) == (1, [-5, -5, 30, 20])
    assert "\n'=p," in (tmp_path / "run" / "estimates.csv").read_text()


def test_survey_and_link_sigma_reach_the_nodes_and_are_stored(tmp_path):
    nodes = [row | {"Sigma (cm)": cm} for row, cm in zip(NODES, (20, "", 0, 5), strict=True)]
    plan = build_replay(ranges(), nodes, None, Options(link_sigma=0.07)).plan
    assert plan.nodes.sigma_m.T.tolist() == [[0.2, 0, 0, 0.05, 0, 0]] * 2
    assert plan.settings.link_sigma_m == 0.07
    assert build_replay(ranges(), NODES, None, Options()).plan.nodes.sigma_m is None
    solve(ranges(), link_sigma=0, out=tmp_path / "run")
    assert tomllib.loads((tmp_path / "run/options.toml").read_text())["link_sigma"] == 0
    with pytest.raises(syncloc.InputError, match="link-sigma: must be greater than or equal to 0"):
        solve(ranges(), link_sigma=-0.1)

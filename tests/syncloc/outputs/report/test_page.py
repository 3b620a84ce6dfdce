import base64
import html
import re
import shutil
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from typer.testing import CliRunner

import syncloc
from coordinator.result import LinkResult, NodeResult, Result, Traffic
from protocol.errors import InputError
from syncloc.cli import app
from syncloc.outputs.report.maps import ellipses_m
from syncloc.outputs.report.page import render_report
from syncloc.outputs.report.tables import headlines
from syncloc.outputs.report.view import views_of
from syncloc.outputs.storage.run_folder import store

MARKUP = "<img src=x onerror=document.body.remove()>"
DOLLARS = "$x^$ <b>&測"


def run(scenario="small", algorithm="central", **keys):
    return syncloc.run(scenario, algorithm=algorithm, engine="simulation", **keys)


@pytest.fixture(scope="module")
def result():
    nodes = [{"id": MARKUP, "position_m": [4, 9]}, {"id": DOLLARS, "position_m": [9, 4]}]
    return run(overrides={"nodes": nodes}).model_copy(update={"name": MARKUP, "warnings": [MARKUP]})


@pytest.fixture(scope="module")
def page(result):
    with matplotlib.rc_context({"text.usetex": True}):  # a user's own setting
        return render_report([result])


def figures(page):
    """The texts in each figure, by its title."""
    found = re.findall(r'<img alt="(.*?)" src="data:image/svg\+xml;base64,(.*?)">', page)
    trees = {title: ElementTree.fromstring(base64.b64decode(data)) for title, data in found}
    return {title: {text.strip() for text in tree.itertext()} for title, tree in trees.items()}


def bare(nodes, **fields):
    facts = {"name": "n", "algorithm": "a", "engine": "simulation", "seed": 0, "score": None}
    return Result(**facts | fields, rounds=0, timing_rounds=0, nodes=nodes, traffic=Traffic())


def agent(id_, position, status="located", **fields):
    fields = {"covariance": position and np.eye(len(position)).tolist()} | fields
    return NodeResult(id=id_, role="agent", status=status, position=position, **fields)


def test_a_run_shows_everything(result, page):
    shown = figures(page)
    assert list(shown) == [
        *("Map", "Position error", "Clock error", "Outage"),
        *("Link residuals", "Bytes by kind of message"),
    ]
    assert {"anchor", "link", "located", "95% ellipse", "truth", DOLLARS} <= shown["Map"]
    assert "Cramér-Rao bound" in shown["Position error"] & shown["Clock error"]
    assert set(result.traffic.air_bytes_by_kind) <= shown["Bytes by kind of message"]
    assert f"{result.score.position_rmse_m:#.3g} m" in page
    assert MARKUP not in page
    assert html.escape(MARKUP) in page
    assert all(to.startswith("data:") for to in re.findall(r'(?:src|href)="(.*?)"', page))


def test_in_a_browser(page, tmp_path, browse):
    (tmp_path / "report.html").write_text(page, "utf-8")
    # A page of the test's own looks into the report, which may run no script itself.
    (tmp_path / "look.html").write_text(
        """<meta charset="utf-8"><iframe src="report.html" width="1200" height="900"></iframe>
        <script>onload = () => { const page = frames[0].document;
          document.body.textContent = encodeURIComponent(JSON.stringify({
            drawn: [...page.images].map(image => image.naturalWidth > 0 && image.width > 300),
            cells: [...page.querySelectorAll("td")].map(cell => cell.textContent),
            heading: page.querySelector("h1").textContent,
            requests: frames[0].performance.getEntriesByType("resource").length,
            overflow: page.documentElement.scrollWidth > 1200 })) }</script>"""
    )
    seen = browse(tmp_path / "look.html")
    assert seen["drawn"] == [True] * 6
    assert {MARKUP, DOLLARS} <= set(seen["cells"])
    assert seen["heading"].startswith(MARKUP)
    assert (seen["requests"], seen["overflow"]) == (0, False)


def test_without_truth_in_three_dimensions_and_cut_short():
    nodes = [
        agent("a\x00\ud7ff", [0, 0, 1]),
        agent("b", [5, 0, 1], "ambiguous", alternatives=[[5, 0, -1]]),
        agent("c", [2, 4, 1], "lost"),
        agent("d", None, "unlocated", reason="it has one neighbour"),
        agent("e", [1e300, 0, 0], covariance=[[-1.0]]),
    ]
    page = render_report([bare(nodes, partial=True, set_aside={"impossible": 1234})])
    shown = figures(page)
    assert list(shown) == ["Map", "From the side", "Claimed position uncertainty"]
    assert {"ambiguous", "other mode", "lost"} <= shown["From the side"]
    assert all(text in page for text in ("cut short", "no truth", "one neighbour", "1,234"))
    assert not figures(render_report([bare([])]))


def test_clocks_only():
    page = render_report([run("clocks10", "bp-sync", rounds=4)])
    assert {"Clock error", "Skew error"} <= set(figures(page))
    assert "Position error" not in page
    assert "unlocated<" not in page


@pytest.mark.slow
def test_tracks():
    moving = {"mobility.steps": 3, "mobility.step_sigma_m": 1.0, "exchange.kind": "range"}
    shown = figures(render_report([run(algorithm="clbp", rounds=5, overrides=moving)]))
    assert {"track", "true track"} <= shown["Map"]
    assert "time step" in shown["Position error"]


@pytest.mark.parametrize("count", [500, pytest.param(10_000, marks=pytest.mark.slow)])
def test_a_large_network_gives_a_small_page(count):
    random = np.random.default_rng(0)
    true_m = random.uniform(0, 7 * count**0.5, (count, 2))
    found_m = true_m + random.normal(size=true_m.shape)
    found_m[77] += 30
    nodes = [agent(f"n{k}", list(found_m[k]), true_position=true_m[k]) for k in range(count)]
    links = [
        LinkResult(first=f"n{a}", second=f"n{b}", measurements=1, range_m=9, residual_m=a % 7)
        for a, b in random.integers(count, size=(15 * count, 2)).tolist()
    ]
    page = render_report([bare(nodes, links=links)])
    assert list(figures(page))[:2] == ["Map", "Close-up"]
    assert re.search(r"<h2>Nodes</h2>.*?<td.*?>(.*?)<", page, re.S)[1] == "n77"
    assert len(page) < 2e6


def test_ellipses_hold_95_percent():
    covariance_m2 = np.array([[4.0, 1.5], [1.5, 1.0]])
    outline = matplotlib.path.Path(ellipses_m(covariance_m2[None])[0])
    draws_m = np.random.default_rng(0).multivariate_normal([0, 0], covariance_m2, 20_000)
    assert outline.contains_points(draws_m).mean() == pytest.approx(0.95, abs=0.005)


def test_labels_tell_runs_apart():
    runs = [bare([]), bare([], seed=2), bare([], seed=2), bare([], algorithm="mine/b.py")]
    labels = [view.label for view in views_of(runs)]
    assert labels == ["a, seed 0", "a, seed 2 (2)", "a, seed 2 (3)", "b.py"]
    with pytest.raises(InputError, match="10 runs"):
        render_report(runs * 3)


def report(*arguments):
    return CliRunner().invoke(app, ["report", *arguments], catch_exceptions=False).stdout.split()


def test_the_command_compares_and_draws_and_replaces_only_reports(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store(tmp_path / "a", result, {})
    store(tmp_path / "b", bare([agent("x", None, "unlocated")], algorithm="_b"), {})
    for _ in range(2):
        assert report("b") == ["b/report.html"]
    assert report("a", "b") == ["comparison.html"]
    page = (tmp_path / "comparison.html").read_text("utf-8")
    assert next(iter(figures(page))) == "Position error against bytes sent"
    assert "different networks" in page
    for folders in (["b"], ["a", "b"]):
        assert report(*folders, "--picture", "new/both.png") == ["new/both.png"]
    assert (tmp_path / "new/both.png").read_bytes().startswith(b"\x89PNG")

    shutil.copy("a/result.json", "mine.png")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    for arguments, cause in [
        (["a", "b", "--out", "b/report.html"], "run's own"),
        (["a", "--out", "b"], "run's own"),
        (["a", "--out", "a/result.json"], "not a syncloc report"),
        (["a", "--picture", "mine.png"], "not a syncloc report"),
        (["a", "--picture", "map.jpg"], "must end in .png"),
        (["b", "--out", "mine.png/page.html"], "cannot write"),
        (["a", "nowhere"], "is nowhere a run folder"),
    ]:
        with pytest.raises(InputError, match=cause):
            report(*arguments)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}


def test_runs_with_a_radio_profile_are_compared_by_airtime():
    aloha = {"radio.profile": "dw1000", "radio.collisions": True}
    results = [run(algorithm=name, rounds=3, overrides=aloha) for name in ("clbp", "multimode")]
    page = render_report(results)
    assert "airtime per node, so far (ms)" in figures(page)["Position error against airtime"]
    assert "Channel load" in figures(page)
    assert f"{results[0].traffic.collisions:,}<" in page
    shown = [name for name, *_ in headlines(views_of(results)[0])]
    assert shown[-3:] == ["Airtime per node", "Channel load", "Collisions"]

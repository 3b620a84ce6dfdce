"""The live map as its user meets it, in Chromium. Every wait is for a condition."""

import math
import signal
import subprocess
from pathlib import Path

import pytest

import syncloc
from benchmarks.live_client import until

pytestmark = pytest.mark.browser
RADIOS = Path(__file__).parents[2] / "examples" / "radios"
MARKUP = '<img src=x onerror="document.title=1">&amp;'
YARD = f"""
name = "<i>yard</i>"
nodes = [{{ id = '{MARKUP}', position_m = [14, 5] }}]

[run]
duration_s = inf

[network]
size_m = [20, 14]
anchors_m = [[0, 0], [20, 0], [0, 14], [20, 14]]
agents = 1
range_m = 30

[channel]
sigma_m = 0.05

[exchange]
spacing_s = 0.1

[clocks]
masters = "first"
offset_s = 1
skew_sigma_ppm = 10
"""
SIMULATED = "--engine=simulation"
MOVING = "--set=mobility.speed_m_per_s=1"


@pytest.fixture
def yard(tmp_path):
    (tmp_path / "yard.toml").write_text(YARD)
    return tmp_path / "yard.toml"


def of_node(page, id_, expression):
    script = f"id => {{ const node = view.network.byId.get(id); return node && ({expression}); }}"
    return page.evaluate(script, id_)


def await_kind(page, id_, kind):
    until(lambda: of_node(page, id_, "node.kind") == kind, f"{id_} to be {kind}")


def await_status(page, text):
    until(lambda: page.inner_text("#status") == text, text)


def on_screen(page, place_m):
    script = """([x, y]) => {
        view.draw();
        const box = view.canvas.getBoundingClientRect();
        return [box.left + view.camera.toX(x), box.top + view.camera.toY(y)];
    }"""
    return page.evaluate(script, list(place_m))


def drawn_at(page, id_):
    return of_node(page, id_, "[node.place.x, node.place.y]")


def colour_of(page, id_):
    """Of the canvas, as the last frame left it, just above the middle of the node's symbol."""
    left, top = "view.camera.toX(node.place.x)", "view.camera.toY(node.place.y) - 2.5"
    pixel = f"view.canvas.getContext('2d').getImageData({left}, {top}, 1, 1).data"
    return of_node(page, id_, f"[...{pixel}].slice(0, 3)")


def is_blue(colour):
    return colour[2] > colour[0] + 100


def is_grey(colour):
    return max(colour) - min(colour) < 30 and 100 < colour[0] < 200


def facts(page):
    cells = page.locator("#facts > *").all_text_contents()
    return dict(zip(cells[::2], cells[1::2], strict=True))


def found_at(page, id_, place_m):
    is_near = math.dist(drawn_at(page, id_), place_m) < 0.3
    return is_near and of_node(page, id_, "node.kind") == "located"


def test_node_processes_appear_and_move(command, look, yard):
    page = look(command("run", yard, MOVING).url)
    await_kind(page, "a1", "located")
    start_m = drawn_at(page, "a1")
    until(lambda: math.dist(drawn_at(page, "a1"), start_m) > 1.5, "a1 to move")
    until(lambda: is_blue(colour_of(page, "a1")), "a blue dot")
    until(lambda: of_node(page, "a1", "node.trail.length > 2 && node.errorM < 0.3"), "a trail")
    until(lambda: page.locator("#counts button").all_inner_texts() == ["2 located", "4 anchors"])
    values = page.locator("#charts figure:not([hidden]) b")
    until(lambda: [it.split()[-1] for it in values.all_inner_texts()][::2] == ["cm", "kB/s"])
    until(lambda: values.nth(1).inner_text().split()[-1] in ("ns", "ps"), "a small clock error")


def test_node_processes_recover_from_every_change_and_the_run_keeps_them(
    command, look, yard, tmp_path
):
    run = command("run", yard, f"--out={tmp_path / 'run'}")
    page = look(run.url)
    await_kind(page, "a1", "located")
    until(lambda: of_node(page, "a1", "node.errorM < 0.1 && node.rate > 0"))
    page.mouse.click(*on_screen(page, drawn_at(page, "a1")))
    assert page.inner_text("#node-id") == "a1"
    until(lambda: {"Estimate", "Clock offset", "Neighbours", "Sends"} <= set(facts(page)))

    page.click("#power")
    until(lambda: is_grey(colour_of(page, "a1")), "a grey node")
    until(lambda: run.node("A1")["neighbours"] == 4, "the other nodes to miss it")
    page.get_by_role("button", name="Switch on").click()
    await_kind(page, "a1", "located")
    until(lambda: of_node(page, "a1", "node.errorM < 0.1") and is_blue(colour_of(page, "a1")))

    target_m = [4, 11]
    assert math.dist(drawn_at(page, "a1"), target_m) > 3
    page.mouse.move(*on_screen(page, drawn_at(page, "a1")))
    page.mouse.down()
    page.mouse.move(*on_screen(page, target_m), steps=5)
    page.mouse.up()
    until(lambda: found_at(page, "a1", target_m), "a1 to find itself")

    def offset_s():
        return (run.node("a1")["clock"] or {"offset_ps": math.nan})["offset_ps"] / 1e12

    before_s = until(lambda: not math.isnan(value_s := offset_s()) and value_s)
    page.select_option("#step-size", label="1 s")
    page.click("#step")
    until(lambda: abs(offset_s() - before_s - 1) < 0.01, "a1 to learn of its clock's step")

    page.fill("#loss", "100")
    await_kind(page, "a1", "unlocated")
    page.fill("#loss", "0")
    until(lambda: found_at(page, "a1", target_m), "a1 to hear again")

    until(lambda: page.locator("#changes li").count() == 6)
    assert run.interrupt() == 0
    await_status(page, "Ended")
    kinds = [change.kind for change in syncloc.open_run(tmp_path / "run").changes]
    assert kinds == ["off", "on", "move", "clock-step", "loss", "loss"]
    assert "a1 switched off" in (tmp_path / "run" / "report.html").read_text()


def test_markup_stays_text(command, look, yard):
    page = look(command("run", yard, SIMULATED).url)
    await_kind(page, MARKUP, "located")
    page.locator("#list button", has_text=MARKUP).click()
    assert page.inner_text("#node-id") == MARKUP
    page.click("#step")
    until(lambda: MARKUP in page.inner_text("#changes"))
    page.locator("#peers button", has_text="A1").first.click()
    until(lambda: MARKUP in page.locator("#peers button").all_text_contents())
    assert page.inner_text("h1") == "<i>yard</i>" and page.title() == "<i>yard</i> · syncloc"
    assert page.locator("img[src=x], i").count() == 0


def test_the_keyboard_does_everything(command, look, yard):
    run = command("run", yard, SIMULATED)
    page = look(run.url)
    await_kind(page, "a1", "located")
    press = page.keyboard.press
    until(lambda: press("Tab") or page.evaluate("document.activeElement.id") == "map")
    until(lambda: press("n") or page.inner_text("#node-id") == "a1")
    x_m, y_m = run.node("a1")["true_position"]
    press("Shift+ArrowLeft")
    until(lambda: of_node(page, "a1", "node.detail.moved"))
    assert run.node("a1")["true_position"][0] < x_m - 0.1
    press("b")
    until(lambda: run.node("a1")["true_position"] == pytest.approx([x_m, y_m]))
    press("o")
    await_kind(page, "a1", "off")

    def camera():
        return page.evaluate("() => (view.draw(), [view.camera.scale, view.camera.x])")

    press("Escape")
    fitted = camera()
    press("+")
    press("ArrowRight")
    assert page.is_hidden("#inspector") and camera()[0] > fitted[0] and camera()[1] > fitted[1]
    press("0")
    assert camera() == pytest.approx(fitted)
    press("?")
    assert page.is_visible("#help")


def test_it_pans_and_zooms_and_without_the_token_only_watches(command, look, yard):
    run = command("run", yard, SIMULATED)
    page = look(run.url.partition("?")[0])
    await_kind(page, "A1", "anchor")
    left, top = on_screen(page, [0, 0])
    page.mouse.move(left, top)
    page.mouse.down()
    page.mouse.move(left + 100, top - 50, steps=3)
    page.mouse.up()
    assert on_screen(page, [0, 0]) == pytest.approx([left + 100, top - 50], abs=1.5)
    width = on_screen(page, [1, 0])[0] - on_screen(page, [0, 0])[0]
    page.mouse.wheel(0, -300)
    until(lambda: on_screen(page, [1, 0])[0] - on_screen(page, [0, 0])[0] > 1.5 * width)
    assert on_screen(page, [0, 0]) == pytest.approx([left + 100, top - 50], abs=3)
    until(lambda: "only watching" in page.inner_text("#hint"))
    assert page.is_disabled("#loss") and not run.state()["changes"]


def test_it_fits_a_phone_in_light_and_dark(command, look, yard):
    url = command("run", yard, SIMULATED).url
    page = look(url, 360, 740, is_mobile=True, has_touch=True, color_scheme="dark")
    until(lambda: of_node(page, MARKUP, "node.errorM !== null && node.errorM < 0.1"))
    page.touchscreen.tap(*on_screen(page, [14, 5]))
    until(lambda: page.is_visible("#power"))
    assert page.evaluate("[innerWidth, document.documentElement.scrollWidth]") == [360, 360]

    def floor():
        script = "view.canvas.getContext('2d').getImageData(view.camera.toX(3), 170, 1, 1).data[0]"
        return page.evaluate(script)

    until(lambda: 0 < floor() < 90, "a dark floor")
    page.tap("#theme")
    until(lambda: floor() > 170, "a light floor")


def test_it_says_when_the_connection_is_lost_and_comes_back(command, look, yard):
    first = command("run", yard, SIMULATED)
    page = look(first.url)
    await_status(page, "Live")
    first.process.send_signal(signal.SIGSTOP)  # no connection closes, as when a cable is pulled
    await_status(page, "Disconnected")
    first.process.send_signal(signal.SIGCONT)
    await_status(page, "Live")
    first.close()
    await_status(page, "Disconnected")
    assert "Connection lost" in page.inner_text("#notice")
    until(lambda: page.is_disabled("#loss"))

    second = command("run", "warehouse", SIMULATED, live=first.address[1])
    await_status(page, "Live")
    until(lambda: page.inner_text("h1") == "warehouse" and page.is_hidden("#notice"))
    page.fill("#loss", "50")
    until(lambda: "needs the token" in page.inner_text("#toast"))  # that of the new run
    assert not second.state()["changes"]


def test_a_finite_run_stays_on_show_with_its_nodes_in_trouble(command, look, tmp_path):
    (tmp_path / "few.toml").write_text("""
        nodes = [
          { id = "two", position_m = [10, 13] },
          { id = "far", position_m = [58, 38] },
          { id = "dead", position_m = [3, 14] },
        ]
        faults = [{ kind = "crash", nodes = ["dead"] }]
        network = { size_m = [60, 40], anchors_m = [[5, 10], [15, 10]], range_m = 10 }
        channel = { sigma_m = 0.05 }
    """)
    run = command("run", tmp_path / "few.toml", SIMULATED)
    run.await_line("stays on show")
    page = look(run.url)
    await_status(page, "Ended")
    shown = ["2 anchors", "1 ambiguous", "1 unlocated", "1 off"]
    until(lambda: page.locator("#counts button").all_inner_texts() == shown)
    until(lambda: len({tuple(colour_of(page, id_)) for id_ in ("A1", "two", "far", "dead")}) == 4)
    page.get_by_role("button", name="1 ambiguous").click()
    assert "Or at" in facts(page) and page.is_hidden("#actions")
    assert run.interrupt() == 0


def test_a_saved_file_plays_and_stays_on_show(command, look):
    files = f"--nodes={RADIOS / 'cart.csv'}", f"--truth={RADIOS / 'cart-truth.csv'}"
    run = command("track", RADIOS / "ranges.csv", *files)
    page = look(run.url)
    await_kind(page, "cart", "located")
    run.await_line("stays on show")
    await_status(page, "Ended")
    until(lambda: is_blue(colour_of(page, "cart")))
    titles = page.locator("#charts figure:not([hidden]) span").all_inner_texts()
    assert titles == ["Position error", "Measurements"] and page.is_hidden("#channel")
    assert len(run.printed().splitlines()) == 101 and run.interrupt() == 0


def test_a_live_radio_shows_an_anchor_that_has_fallen_silent(command, look):
    run = command("track", "-", f"--nodes={RADIOS / 'cart.csv'}", stdin=subprocess.PIPE)
    page = look(run.url)
    await_status(page, "Starting")
    header, *rows = (RADIOS / "ranges.csv").read_text().splitlines(keepends=True)
    heard = [row for row in rows if "lamp" not in row or float(row.split(",")[0]) < 2]
    run.process.stdin.write("".join([header, *heard]).encode())
    run.process.stdin.flush()
    await_kind(page, "lamp", "silent")
    await_status(page, "No new data")
    assert of_node(page, "cart", "node.kind") == "located"
    assert "Position uncertainty" in page.inner_text("#charts")
    run.process.stdin.close()
    await_status(page, "Ended")


def test_a_radio_profile_adds_the_channel_load(command, look, yard):
    radio = "--set=radio.profile=dw1000", "--set=radio.collisions=true"
    page = look(command("run", yard, SIMULATED, *radio).url)
    until(lambda: page.inner_text("#load-chart b").endswith("%"), "a load")
    assert "s on air" in page.inner_text("#load-chart small")

"""Several nodes' batches in made-up time, with their frames handed from one to the other."""

import random
from collections import Counter

import numpy as np
import pytest

from examples.radios import fleet
from protocol.instants import LIGHT_M_PER_S, PS_PER_S
from protocol.peer_frames import PeerFrame, decode, encode
from syncloc.inputs.recordings.options import Options
from syncloc.inputs.streams.stream import Stream
from syncloc.standalone.peers import Heard
from syncloc.standalone.pipeline import NodePipeline

PERIOD_S = 0.1
TICKS_PER_S = 63_897_600_000


class Air:
    """One node's end of the network. Its timer is `ahead_s` of true time."""

    def __init__(self, id_, beliefs, ahead_s):
        self._id, self._beliefs, self._ahead_s = id_, beliefs, ahead_s
        self.rejected = Counter()

    def share(self, belief, at_s):
        frame = PeerFrame(self._id, bytes(8), 1, bytes(8), [], belief)
        self._beliefs[self._id] = at_s - self._ahead_s, decode(encode(frame)).belief

    def latest(self, id_):
        if id_ in self._beliefs:
            at_s, belief = self._beliefs[id_]
            return Heard(bytes(8), 0.0, belief, at_s + self._ahead_s, None)
        return None

    def reject(self, reason):
        self.rejected[reason] += 1


def survey(ids=fleet.ANCHORS, shift_m=0.0, **columns):
    places = fleet.ANCHORS
    return [{"id": it, "x": places[it][0] + shift_m, "y": places[it][1], **columns} for it in ids]


def ranges(id_, times_s, draw, offsets_m=None):
    yield "time,from,to,range"
    for time_s in times_s:
        for other, range_m in fleet.measure(id_, time_s, draw):
            range_m += offsets_m[id_, other] if offsets_m else 0
            yield f"{time_s + len(id_) * 1000:.3f},{id_},{other},{range_m:.3f}"


def play(seconds, surveys=None, lines=ranges, late=0, up=lambda id_, time_s: True, **options):
    """Each node's rows with their true times, and its warnings. Nodes take turns in a period.

    Each reads all its input at once, when the last row is due. The cart starts `late` periods.
    """
    beliefs, nodes, draw = {}, {}, random.Random(options.get("seed", 0))
    for turn, id_ in enumerate(fleet.HEARS):
        times_s = (np.arange(seconds / PERIOD_S) + turn / 3) * PERIOD_S
        air, stream = Air(id_, beliefs, 500.0 * turn), Stream("test")
        stream.arrival_s = lambda line, last_s=times_s[-1] + 500.0 * turn: last_s
        stream.put(list(lines(id_, times_s[late * (id_ == "cart") :], draw)))
        stream.close()
        given = Options(**options.get(id_, options.get("everyone", {})))
        pipeline = NodePipeline(id_, air, stream, (surveys or {}).get(id_, survey()), None, given)
        nodes[id_] = air, pipeline, iter(pipeline), times_s, []
    for step in range(round(seconds / PERIOD_S)):
        for id_, (_, pipeline, steps, times_s, rows) in nodes.items():
            if id_ == "cart" and step < late:
                continue
            before = dict(beliefs)
            own = pipeline.for_output(next(steps)).objects(pipeline.node_table.ids)
            rows += [(times_s[step], row) for row in own]
            if not up(id_, times_s[step]):
                beliefs.update(before)
    warnings = {id_: " ".join(it[1]._notes.warnings) for id_, it in nodes.items()}
    return {id_: it[-1] for id_, it in nodes.items()}, warnings


def errors_m(rows, after_s=1.0):
    late = [(time_s, row) for time_s, row in rows if time_s > after_s]
    assert {row.status for _, row in late} == {"located"}
    return np.array([np.subtract(row.position, fleet.place_m(row.id, at_s)) for at_s, row in late])


def rmse_m(rows, after_s=1.0):
    return np.sqrt(np.mean(errors_m(rows, after_s) ** 2) * 2)


def test_a_node_with_one_anchor_is_located_through_peers_whose_clocks_and_origins_differ():
    surveys = {"cart": survey(["window"]), "robot": survey(["door", "window", "shelf"])}
    rows, warnings = play(6, surveys, forklift={"calibrate": True})
    assert {row.id for _, row in rows["cart"]} == {"cart"}
    assert rmse_m(rows["cart"]) < 0.15
    assert not warnings["cart"] and "lamp is measured, but is no anchor" in warnings["robot"]


def test_a_peer_that_falls_silent_is_not_trusted_for_long():
    rows, _ = play(9, up=lambda id_, time_s: id_ != "robot" or not 2 < time_s < 7)
    assert rmse_m(rows["cart"], after_s=8) < 0.15
    for time_s, row in rows["cart"][10:]:
        error_m = np.subtract(row.position, fleet.place_m("cart", time_s))
        assert row.status != "located" or np.linalg.norm(error_m) < 0.5


@pytest.mark.parametrize(
    ("other", "hint"),
    [
        (survey(shift_m=3.0), "3.00 m from where we have it, so it is not used"),
        (survey(z=0.0), "robot works in 3 dimensions"),
    ],
)
def test_a_peer_with_another_survey_is_named_and_not_used(other, hint):
    rows, warnings = play(1.5, {"robot": other})
    assert hint in warnings["cart"] and "forklift" not in warnings["cart"]
    assert rows["cart"][-1][1].status == "ambiguous"


@pytest.mark.slow
def test_a_peer_with_no_anchor_in_common_is_used_with_a_warning():
    rows, warnings = play(
        6, {"cart": survey(["window"]), "robot": survey(["door", "shelf", "lamp"])}
    )
    assert "robot knows none of our anchors" in warnings["cart"]
    assert rmse_m(rows["cart"]) < 0.15


def clock_s(id_, time_s):
    draw = random.Random(id_)
    return draw.uniform(0, 17) + time_s * (1 + draw.uniform(-2e-5, 2e-5) * (id_ != "door"))


def exchanges(id_, times_s, draw):
    """Double-sided, as 40-bit counts. Each host begins to count their wraps for itself."""
    yield "from,to,t1,t2,t3,t4,t5,t6"
    for time_s in times_s:
        for other, range_m in fleet.measure(id_, time_s, draw):
            stamps_s = []
            for turn, (sender, receiver) in enumerate([(id_, other), (other, id_), (id_, other)]):
                sent_s = time_s + turn * 0.001
                stamps_s += (
                    clock_s(sender, sent_s),
                    clock_s(receiver, sent_s + range_m / LIGHT_M_PER_S),
                )
            yield ",".join([id_, other, *(str(round(it * TICKS_PER_S) % 2**40) for it in stamps_s)])


@pytest.mark.parametrize(
    ("seconds", "late"), [(3, 0), pytest.param(40, 200, marks=pytest.mark.slow)]
)
def test_a_node_that_hears_no_master_takes_the_time_from_its_peers(seconds, late):
    marked = [row | {"master": row["id"] == "door"} for row in survey()]
    surveys = dict.fromkeys(fleet.HEARS, marked)
    rows, _ = play(seconds, surveys, exchanges, late, everyone={"tick": "dw1000"})
    assert rmse_m(rows["cart"], 1 + late * PERIOD_S) < 0.15
    wrap_s = 2**40 / TICKS_PER_S
    for near_s, row in rows["cart"][15:]:
        # Both readings are known only up to whole wraps.
        time_s = min(
            (row.clock.at_ps / PS_PER_S - clock_s("door", 0) + k * wrap_s for k in range(-3, 4)),
            key=lambda it, near_s=near_s: abs(it - near_s),
        )
        error_s = (row.clock.at_ps + row.clock.offset_ps) / PS_PER_S - clock_s("cart", time_s)
        assert abs((error_s + wrap_s / 2) % wrap_s - wrap_s / 2) < 3e-9

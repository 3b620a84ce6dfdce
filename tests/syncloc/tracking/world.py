"""A small world of moving nodes and drifting clocks, written apart from the product's own."""

import math
from decimal import Decimal

import numpy as np

LIGHT = 299_792_458.0
SQUARE = {"A": (0, 0), "B": (20, 0), "C": (20, 20), "D": (0, 20)}


def circle(t):
    return 10 + 6 * math.cos(t / 5), 10 + 6 * math.sin(t / 5)


class World:
    def __init__(self, anchors=SQUARE, agents=None, sigma_m=0.05, speed=LIGHT, masters=()):
        self.anchors, self.agents = anchors, agents or {"tag": circle}
        self.sigma_m, self.speed, self.masters = sigma_m, speed, masters
        self.rng = np.random.default_rng(1)
        self.delay_m = 0.0
        self.steps = {}  # id: (when, by how many seconds)
        self.clocks = {
            id_: (self.rng.uniform(1, 1000), self.rng.normal(0, 15e-6), self.rng.uniform(0, 6))
            for id_ in [*anchors, *self.agents]
        }
        for id_ in masters or list(anchors)[:1]:
            self.clocks[id_] = None

    @property
    def nodes(self):
        return [
            {"id": id_, **dict(zip("xyz", place, strict=False)), "master": id_ in self.masters}
            for id_, place in self.anchors.items()
        ]

    def place(self, id_, t):
        return self.anchors[id_] if id_ in self.anchors else self.agents[id_](t)

    def offset_s(self, id_, t):
        """A skew that swings by 0.02 ppm."""
        when, step = self.steps.get(id_, (0, 0))
        offset, skew, phase = self.clocks[id_] or (0, 0, None)
        swing = 0 if phase is None else 2e-7 * math.sin(t / 10 + phase)
        return offset + skew * t + swing + step * (t >= when)

    def flight_m(self, first, second, t):
        distance_m = math.dist(self.place(first, t), self.place(second, t))
        return distance_m + self.delay_m + self.rng.normal(0, self.sigma_m)

    def packet(self, sender, receiver, t):
        arrival = t + self.flight_m(sender, receiver, t) / self.speed
        ends = (sender, t), (receiver, arrival)
        return [Decimal(f"{at + self.offset_s(id_, at) + 1:.12f}") for id_, at in ends]

    def measure(self, kind, duration_s, pairs=None, heard=lambda t, first, second: True, gap=1e-3):
        """Rounds at 10 Hz. `kind` is "ranges", or the number of packets in a row."""
        pairs = pairs or [(agent, anchor) for agent in self.agents for anchor in self.anchors]
        rows = []
        for step in range(round(duration_s * 10)):
            for slot, (first, second) in enumerate(pairs):
                t = step / 10 + slot * 0.03 / len(pairs)
                if not heard(t, first, second):
                    continue
                row = {"time": f"{t:.6f}", "from": first, "to": second}
                if kind == "ranges":
                    rows.append(row | {"range": round(self.flight_m(first, second, t), 4)})
                    continue
                turns = [(first, second), (second, first), (first, second)][:kind]
                stamps = [
                    it for n, ends in enumerate(turns) for it in self.packet(*ends, t + n * gap)
                ]
                names = ["tx", "rx"] if kind == 1 else [f"t{n + 1}" for n in range(2 * kind)]
                rows.append(row | dict(zip(names, stamps, strict=True)))
        return rows

    def errors_m(self, result, id_="tag", since=2.0, until=math.inf):
        rows = [row for row in result.rows if row.id == id_ and since <= row.time < until]
        assert rows
        return np.array([math.dist(row.position, self.place(id_, row.time)) for row in rows])

    def clock_errors_s(self, result, id_, since=2.0, until=math.inf):
        clocks = [row.clock for row in result.rows if row.id == id_ and since <= row.time < until]
        assert clocks
        return np.array(
            [abs(it.offset_ps / 1e12 - self.offset_s(id_, it.at_ps / 1e12 - 1)) for it in clocks]
        )


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def sigma_m(row):
    return np.sqrt(np.trace(row.covariance))

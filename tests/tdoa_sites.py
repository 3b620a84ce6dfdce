"""Made-up TDoA recordings of every kind, with their truth."""

from itertools import combinations

import numpy as np

from protocol.instants import LIGHT_M_PER_S

TICKS_PER_S = 63_897_600_000
PERIOD_S = 0.1


class Site:
    """Anchors around a 20 m room, tags within it, and a crystal in each."""

    def __init__(self, seed, anchors=6, tags=3, noise_m=0.1, free=True, drift=0.0, delay_m=0.0):
        self.random = random = np.random.default_rng(seed)
        self.noise_m, self.free = noise_m, free
        self.anchors, self.tags = [f"A{k}" for k in range(anchors)], [f"t{k}" for k in range(tags)]
        angle = (np.arange(anchors) + random.uniform(-0.3, 0.3, anchors)) * 2 * np.pi / anchors
        places = np.r_[10 * np.c_[np.cos(angle), np.sin(angle)], random.uniform(-5, 5, (tags, 2))]
        self.place = dict(zip(self.anchors + self.tags, places, strict=True))
        self.delay_m = {it: delay_m and random.normal(delay_m, 0.05) for it in self.place}
        self._grid_s = np.arange(0, 60, 0.01)
        self._lead_s = {}
        for node in self.place:
            skew = random.normal(0, 10e-6) + np.cumsum(random.normal(0, drift / 10, 6000))
            lead_s = random.uniform(1, 10) + np.cumsum(skew) * 0.01
            self._lead_s[node] = lead_s * ((free or node in self.tags) and node != "A0")

    def nodes(self, marked=True):
        masters = (self.anchors[:1] if self.free else self.anchors) * marked
        return [self._row(it) | {"master": int(it in masters)} for it in self.anchors]

    def truth(self):
        return [self._row(it) for it in self.tags]

    def lead_s(self, node, time_s):
        return np.interp(time_s, self._grid_s, self._lead_s[node])

    def differences(self, pairs, epochs=20, timed=True):
        """Against one base, around a ring with each row measured alone, or of all pairs."""
        rows, anchors = [], self.anchors
        chosen = {
            "base": [(anchors[0], it) for it in anchors[1:]],
            "ring": list(zip(anchors, anchors[1:] + anchors[:1], strict=True)),
            "all": list(combinations(anchors, 2)),
        }[pairs]
        for epoch in range(epochs):
            for tag in self.tags:
                path_m = {it: self._path_m(tag, it) for it in anchors}
                for a, b in chosen:
                    if pairs == "ring":
                        path_m = {it: self._path_m(tag, it) for it in (a, b)}
                    row = {"id": tag, "a": a, "b": b, "difference": path_m[b] - path_m[a]}
                    rows.append(row | {"time": epoch * PERIOD_S} if timed else row)
        return rows

    def packets(self, beacons, blinks=(), listeners=(), epochs=30, loss=0.0):
        """As DW1000 counts. In each epoch `beacons` send their stamps, and `blinks` do not."""
        rows, senders = [], [*beacons, *blinks]
        for epoch in range(epochs):
            for slot, sender in enumerate(senders):
                time_s = 1 + (epoch + slot / len(senders)) * PERIOD_S
                tx = self._count(sender, time_s) if sender in beacons else None
                for receiver in [*self.anchors, *listeners]:
                    if receiver != sender and self.random.random() >= loss:
                        flight_s = self._path_m(sender, receiver) / LIGHT_M_PER_S
                        rx = self._count(receiver, time_s + flight_s)
                        rows.append({"from": sender, "to": receiver, "tx": tx, "rx": rx})
        return rows

    def _row(self, node):
        return {"id": node, "x": self.place[node][0], "y": self.place[node][1]}

    def _path_m(self, one, other):
        distance_m = np.linalg.norm(self.place[one] - self.place[other])
        return self.random.normal(
            distance_m + self.delay_m[one] + self.delay_m[other], self.noise_m
        )

    def _count(self, node, time_s):
        return round((time_s + self.lead_s(node, time_s)) * TICKS_PER_S) % 2**40


def recording(kind, seed, **site_keys):
    """The site, and the arguments of `solve`."""
    keys = {
        "synchronised": {"free": False},
        "drifting": {"drift": 2e-8},
        "calibrated": {"drift": 2e-8, "delay_m": 77.0},
        "listening": {"drift": 2e-8, "delay_m": 77.0},
        "reference tag": {"drift": 2e-8},
    }.get(kind, {})
    site = Site(seed, **keys | site_keys)
    nodes, tags, options = site.nodes(), site.tags, {"tick": "dw1000"}
    if kind in ("base", "ring", "all"):
        rows, options = site.differences(kind), {}
    elif kind == "one epoch":
        rows, options = site.differences("base", 1, timed=False), {}
    elif kind == "synchronised":
        rows = site.packets([], tags, loss=0.2)
    elif kind in ("free", "drifting"):
        rows = site.packets(["A0"], tags, loss=0.2)
    elif kind == "calibrated":
        rows = site.packets(site.anchors, tags, loss=0.2)
    elif kind == "listening":
        rows = site.packets(site.anchors, listeners=tags, loss=0.2)
    elif kind == "reference tag":
        rows, nodes = site.packets([], tags, loss=0.2), [site.truth()[0] | {"master": 0}, *nodes]
    options["calibrate"] = "delay_m" in keys
    return site, {"measurements": rows, "nodes": nodes, "truth": site.truth(), **options}


KINDS = ["base", "ring", "all", "one epoch", "synchronised", "free", "drifting"]
KINDS += ["calibrated", "listening", "reference tag"]

"""One step of tracking: move the belief to the window's time, search where due, and correct it."""

import math

import numpy as np

from node.estimators.multimode.tuning import TUNING
from protocol.arrays import Floats
from protocol.instants import PS_PER_S
from syncloc.inputs.recordings.blocks import Row
from syncloc.inputs.recordings.options import Options
from syncloc.inputs.tables.notes import Notes
from syncloc.tracking.belief import GROSS, Equations, Surprise
from syncloc.tracking.clocks import Clocks
from syncloc.tracking.fleet import Fleet
from syncloc.tracking.links import Observation, observe
from syncloc.tracking.noise import THRESHOLD, Scatter, Wander, learn_link
from syncloc.tracking.review import Reviewer

ACCELERATION = (0.5, 0.1, 1000.0)  # in m²/s³: the first guess, the least and the most
CLIMBING = 0.2  # vertical acceleration, as a share of that
COASTING_S = 10.0  # an unmeasured velocity fades over this time
LONGEST_STEP_S = 1e4  # after a longer pause nothing is known anyway
LOST_S = 5.0  # without a measurement
WIDEST_M = 2.0  # a track within this is never given up as a ring
MISFIT_MEMORY = 12
BEYOND_LIMITS = "beyond the limit on nodes or links"
_AXES = np.array([[1, 1, 0], [0, 0, CLIMBING]])  # of a node that moves, and of one that climbs


class Tracker:
    def __init__(self, fleet: Fleet, options: Options, notes: Notes) -> None:
        self.fleet, self._belief, self._notes = fleet, fleet.belief, notes
        self.clocks = Clocks(fleet, options, notes)
        self.scatter = Scatter(options.sigma)
        self._motion = Wander(fleet.dimensions, ACCELERATION, by_size=True)
        self._reviewer = Reviewer(fleet, self.clocks, self.scatter)
        self._now_ps: int | None = None
        self._now_s = self._checked_s = 0.0  # since the start; it never runs backward

    def step(self, now_ps: int, rows: list[Row]) -> list[int]:
        """Returns the nodes that there is news of."""
        elapsed_s = 0.0 if self._now_ps is None else max(now_ps - self._now_ps, 0) / PS_PER_S
        self._now_ps, self._now_s = now_ps, self._now_s + elapsed_s
        nodes, (observations, heard) = self.fleet.nodes, self._observe(rows)
        if not heard:
            return []
        self._predict(elapsed_s, self.clocks.advance(observations, elapsed_s))
        agents = [number for number in heard if not nodes[number].anchor]
        self._give_up_rings(agents)
        self._start_clocks(observations)
        if due := [number for number in agents if nodes[number].review_s <= self._now_s]:
            self._reviewer.review(due, now_ps, self._now_s)
            self._start_clocks(observations)
        self._correct(observations, now_ps)
        return sorted((heard if self.fleet.stamped else agents) + self._lose_silent())

    def _observe(self, rows: list[Row]) -> tuple[list[Observation], list[int]]:
        observations: list[Observation] = []
        heard: set[int] = set()
        for row in rows:
            if found := self.fleet.link(row.sender, row.receiver):
                if it := observe(*found, row, self.clocks.speed):
                    observations.append(it)
                    it.link.latest = it
                heard.update(found[1:])
            else:
                self._notes.count(BEYOND_LIMITS)
        for node in map(self.fleet.nodes.__getitem__, heard):
            node.heard_s = self._now_s
            node.status = "unlocated" if node.status == "lost" else node.status
        return observations, sorted(heard)

    def _predict(self, elapsed_s: float, clock_s: float) -> None:
        """Velocities and clock rates do random walks: Q = q [[t³/3, t²/2], [t²/2, t]]."""
        belief, nodes, dimensions = self._belief, self.fleet.nodes, self.fleet.dimensions
        self._motion.grow(len(nodes))
        fade, time_s = math.exp(-elapsed_s / COASTING_S), min(elapsed_s, LONGEST_STEP_S)
        walks = [
            (at, at + dimensions, time_s, COASTING_S * (1 - fade), fade) for at in range(dimensions)
        ]
        moving = [(node.placed and not node.anchor, node.placed and node.climbs) for node in nodes]
        density = self._motion.density[:, None] * (np.array(moving) @ _AXES[:, :dimensions])
        if self.fleet.stamped:
            walks.append((belief.offset, belief.rate, clock_s, clock_s, 1.0))
            density = np.hstack([density, self.clocks.densities()[:, None]])
        transition, shapes = np.eye(belief.size), np.zeros((len(walks), belief.size, belief.size))
        for at, (value, rate, time_s, carried_s, kept) in enumerate(walks):
            transition[value, rate], transition[rate, rate] = carried_s, kept
            shapes[at, value, value], shapes[at, rate, rate] = time_s**3 / 3, time_s
            shapes[at, value, rate] = shapes[at, rate, value] = time_s**2 / 2
        noise = density @ shapes.reshape(len(walks), -1)
        belief.predict(transition, noise.reshape(-1, *transition.shape))

    def _start_clocks(self, observations: list[Observation]) -> None:
        if self.fleet.stamped and any(node.origin_ps is None for node in self.fleet.nodes):
            noise_m2 = max(self.scatter.variance_m2, self.clocks.scatter.variance_m2)
            self.clocks.start(observations, self._now_s, noise_m2)

    def _give_up_rings(self, agents: list[int]) -> None:
        """A belief that is wide beside the distances to its neighbours is no longer Gaussian."""
        belief, nodes, place = self._belief, self.fleet.nodes, self._belief.place
        own = belief.covariances()[:, place, place]
        variances_m2 = own.trace(0, 1, 2).tolist()
        for number in agents:
            node, variance_m2 = nodes[number], variances_m2[number]
            if node.placed and variance_m2 > max(WIDEST_M**2, 4 * self.scatter.variance_m2):
                peers = [sum(link.ends) - number for link in node.links]
                peers = [peer for peer in peers if nodes[peer].heard_s > self._now_s - LOST_S]
                apart_m = belief.mean[peers, place] - belief.mean[number, place]
                if variance_m2 > (TUNING.ring_share * np.linalg.norm(apart_m, axis=1).mean()) ** 2:
                    self._give_up(number, own[number])

    def _lose_silent(self) -> list[int]:
        if self._now_s < self._checked_s + 1:
            return []
        self._checked_s, place = self._now_s, self._belief.place
        lost = [
            number
            for number, node in enumerate(self.fleet.nodes)
            if not node.anchor and node.status != "lost" and node.heard_s < self._now_s - LOST_S
        ]
        for number in lost:
            if self.fleet.nodes[number].placed:
                self._give_up(number, self._belief.covariances()[number, place, place])
            self.fleet.nodes[number].status = "lost"
        return lost

    def _give_up(self, number: int, covariance: Floats) -> None:
        node = self.fleet.nodes[number]
        node.guess = self._belief.mean[number, self._belief.place].copy(), covariance
        node.status, node.mirror, node.review_s = "unlocated", None, self._now_s

    def _correct(self, observations: list[Observation], now_ps: int) -> None:
        """An observation gives an equation of geometry, of clocks, of both at once, or of each."""
        nodes, used = self.fleet.nodes, []
        table: list[tuple[float, ...]] = []
        for it in observations:
            sender, receiver, timed = nodes[it.sender], nodes[it.receiver], self.clocks.timed(it)
            # An ambiguous node may be at the wrong one of its places, so it must pull nobody.
            torn = (sender.mirror or receiver.mirror) and not (sender.anchor or receiver.anchor)
            ends = it.sender, it.receiver, (it.time_ps - now_ps) / PS_PER_S
            flight_m = (timed.received_s - timed.sent_s) * self.clocks.speed if timed else 0.0
            if sender.placed and receiver.placed and not torn:
                noise_m2 = it.sigma_m**2 or self.scatter.variance_m2
                if it.range_m is not None:
                    used.append(it)
                    table.append((*ends, it.range_m, noise_m2, 1, 0, 0, 0))
                elif timed:
                    used.append(it)
                    table.append((*ends, flight_m, noise_m2, 1, 1, *timed))
            if timed and it.range_m is not None:
                used.append(it)
                noise_m2 = self.clocks.scatter.variance_m2
                table.append((*ends, flight_m - it.range_m, noise_m2, 0, 1, *timed))
        if used:
            columns, own = np.array(table).T, self._belief.covariances()
            blocked = np.array([it.link.blocked for it in used])
            surprise = self._belief.update(self._linearise(columns, blocked, own), own)
            self._learn(used, columns, surprise)

    def _linearise(self, columns: Floats, blocked: Floats, own: Floats) -> Equations:
        """value = (distance + both delays) × spatial + the clocks' errors × clocked + noise."""
        belief, place, ends = self._belief, self._belief.place, columns[:2].astype(np.int64)
        after_s, value_m, noise_m2, spatial, clocked = columns[2:7]
        states, sign = belief.mean[ends], np.array([[-1.0], [1.0]])
        apart = states[1] - states[0]
        apart_m = apart[:, place] + apart[:, belief.velocity] * after_s[:, None]
        distance_m = np.sqrt((apart_m**2).sum(axis=1)) + 1e-9
        along, slope = apart_m * (spatial / distance_m)[:, None], np.zeros_like(states)
        slope[..., place] = sign[..., None] * along
        slope[..., belief.velocity] = slope[..., place] * after_s[:, None]
        residual_m = value_m - spatial * distance_m
        if self.fleet.stamped:
            slope[..., belief.offset] = sign * clocked
            slope[..., belief.rate] = sign * columns[7:]
        if belief.calibrate:
            slope[..., belief.delay] = spatial
            residual_m -= spatial * states[..., belief.delay].sum(axis=0)
        # Doubt across a link bends it, which a slope cannot tell: as in `multimode`'s misfit.
        both_m2 = own[:, place, place][ends].sum(axis=0)
        across_m2 = np.einsum("mii->m", both_m2) - np.einsum("mi,mij,mj->m", along, both_m2, along)
        bent_m2 = spatial * across_m2**2 / (2 * distance_m**2 + 2 * abs(across_m2))
        long_threshold = np.where(spatial, self.scatter.long_threshold(blocked), THRESHOLD)
        return Equations(ends, slope, residual_m, noise_m2 + bent_m2, long_threshold)

    def _learn(self, used: list[Observation], columns: Floats, surprise: Surprise) -> None:
        belief, nodes = self._belief, self.fleet.nodes
        values = surprise.residual_m, surprise.variance_m2, *columns[4:7]
        for it, residual_m, variance_m2, noise_m2, spatial, clocked in zip(
            used, *(value.tolist() for value in values), strict=True
        ):
            sigmas, link = residual_m / variance_m2**0.5, it.link
            outlying, share = abs(sigmas) > GROSS, noise_m2 / variance_m2
            if clocked:
                self.clocks.judge(it, residual_m, outlying)
            if outlying:
                self._notes.count("outlying packets" if clocked else "outlying ranges")
            if spatial:
                self.scatter.learn(sigmas, share)
                learn_link(link, sigmas)
                link.judged, link.outlying = link.judged + 1, link.outlying + outlying
                link.residual_sum_m += 0.0 if outlying else residual_m
                for node in nodes[it.sender], nodes[it.receiver]:
                    node.misfit += (outlying - node.misfit) / MISFIT_MEMORY
            else:
                # Stamps far coarser than assumed would only restart their clocks, again and again.
                self.clocks.scatter.learn(sigmas, 1.0 if outlying else share)
        self.scatter.close_window()
        self._motion.learn(
            surprise.moved[:, belief.velocity], surprise.explained[:, belief.velocity]
        )
        if self.fleet.stamped:
            self.clocks.learn(surprise)

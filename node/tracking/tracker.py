"""The loop: predict over the time that has passed, search where in doubt, and update."""

from dataclasses import replace

import numpy as np

from node.model.priors import DELAY_SIGMA_M
from node.model.state import Layout
from node.settings import Nodes, Settings, prior_positions_m
from node.tracking import filter
from node.tracking.beliefs import NO_CLOCK, Beliefs
from node.tracking.clocks import Clocks
from node.tracking.equations import Equations, linearise
from node.tracking.link_table import LinkTable
from node.tracking.motion import Density, Motion
from node.tracking.noise import Noise
from node.tracking.recent import Recent
from node.tracking.search import Places, Search
from node.tracking.tracks import Tracks
from node.tracking.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import LIGHT_M_PER_S, PS_PER_S

COMMON_DELAY_M = 200.0  # the sigma of an antenna delay that was never set
LONGEST_STEP_S = 1e4  # after a longer pause nothing is known anyway


class Tracker:
    """A running node is a batch of one. Nodes meet only through the beliefs that `update` gets."""

    def __init__(
        self,
        nodes: Nodes,
        settings: Settings,
        clocked: bool,
        speed: float = LIGHT_M_PER_S,
        samples: int = TUNING.samples,
    ) -> None:
        self.nodes, self._settings, self._speed = nodes, settings, speed
        self.layout = layout = Layout(settings.dimensions, clocked, settings.calibrate)
        self.beliefs = Beliefs.blank(layout, len(nodes), samples)
        self.noise = Noise(len(nodes), settings)
        self.motion = Motion(layout, ~nodes.known, samples)
        self.clocks = Clocks(layout, nodes, settings, samples, speed)
        self.tracks = Tracks(layout, ~nodes.known)
        self._search = Search(layout, nodes, settings, speed)
        self._random = np.random.default_rng([settings.seed, *nodes.number[:1].tolist()])
        self.now_s = 0.0  # since the start
        self.restart(np.arange(len(nodes)))

    def grown(self, nodes: Nodes, settings: Settings, remember: bool) -> "Tracker":
        """A larger batch, whose first nodes are these. They `remember` all, or start anew."""
        larger = Tracker(nodes, settings, self.layout.clocked, self._speed, self.beliefs.samples)
        if remember:
            _carry_over(self, larger)
            larger.noise.inherit(len(self.nodes))
        larger.now_s, larger._random = self.now_s, self._random
        return larger

    def set_delays(self, rows: Ints, sigma_m: Floats | float) -> None:
        """These nodes' antenna delays are 0, give or take so much."""
        delay, root = np.array([self.layout.delay]), np.ones(len(rows)) * sigma_m
        self.beliefs.mean[rows, self.layout.delay] = 0
        self.beliefs.forget(rows, delay)
        self.beliefs.widen(rows, delay, root[:, None, None], self._random)

    def restart(self, rows: Ints) -> None:
        """These nodes know no more than their survey."""
        beliefs, layout, nodes = self.beliefs, self.layout, self.nodes.select(rows)
        beliefs.mean[rows], beliefs.origin_ps[rows] = 0, 0
        beliefs.mean[rows, layout.position] = prior_positions_m(nodes, self._settings)
        beliefs.forget(rows, np.arange(layout.size))
        beliefs.modes[rows], beliefs.hops[rows] = nodes.anchor, np.where(nodes.master, 0, NO_CLOCK)
        # A survey's error stays: it is simulated, but not estimated.
        draws = self._random.standard_normal(beliefs.errors[rows, :, layout.position].shape)
        beliefs.errors[rows, :, layout.position] = draws * nodes.survey_sigma_m[:, None]
        if layout.calibrate:
            self.set_delays(rows, np.where(nodes.anchor, DELAY_SIGMA_M, COMMON_DELAY_M))
        self.motion.still[rows] = False
        self.tracks.restart(rows)
        self._search.recent.forget(rows)

    def predict(self, elapsed_s: float, now_ps: Ints) -> None:
        """`now_ps` is on each node's own clock, which may be stepped; `elapsed_s` is true time."""
        self.now_s += elapsed_s
        self.motion.pass_time(self.beliefs, elapsed_s, self._random)
        self.beliefs = self.ahead(np.full(len(now_ps), min(elapsed_s, LONGEST_STEP_S)), now_ps)

    def ahead(self, elapsed_s: Floats, now_ps: Ints) -> Beliefs:
        """The beliefs at a later instant."""
        beliefs, layout = self.beliefs, self.layout
        times_s, density = np.zeros((2, len(now_ps), layout.walks))
        times_s[:, layout.position] = (elapsed_s * (beliefs.modes > 0))[:, None]
        density[:, layout.position] = self.motion.densities(beliefs)
        if layout.clocked:
            times_s[:, layout.offset] = (now_ps - beliefs.at_ps) / PS_PER_S
            density[:, layout.offset] = self.clocks.densities(beliefs)
        later = filter.predicted(layout, beliefs, times_s, density, self._random)
        later.at_ps = now_ps
        if layout.clocked:
            self.clocks.normalise(later)
        return later

    def reported_covariance(self, rows: Ints | slice = slice(None)) -> Floats:
        """A guess on a ring may be anywhere on it, however sure its linearised filter is."""
        covariance = self.beliefs.error_covariance(rows)
        ring_m2 = (self.tracks.ring_m2 * self.beliefs.guessing)[rows]
        covariance[:, :2, :2] += ring_m2[:, None, None] * np.eye(2) / 2
        return covariance

    def shared(self, beliefs: Beliefs) -> Beliefs:
        """What neighbours may rely on: no place and no clock that has stopped fitting."""
        return replace(
            beliefs,
            modes=beliefs.modes * ((self.tracks.misfit < 0.5) | self.nodes.anchor),
            hops=np.where(self.clocks.strikes > 0, NO_CLOCK, beliefs.hops),
        )

    def update(
        self, observations: Records, peers: Beliefs
    ) -> tuple[Equations, filter.Update] | None:
        """Take in `OBSERVATION` rows, sorted by node. Returns how they fitted, if any was used."""
        beliefs, layout, node = self.beliefs, self.layout, observations["node"]
        ranged, peer_modes = ~np.isnan(observations["range_m"]), peers.modes[observations["peer"]]
        packets = np.zeros(len(node), bool)
        if layout.clocked:
            packets, hops = self.clocks.follow(beliefs, peers, observations)
            self._start_clocks(observations, peers, packets)
            beliefs.hops = hops
        self._look(observations, peers, (ranged & (peer_modes > 0)) | (packets & ~ranged))
        self._hold_to_site()
        self.tracks.bound_heights(beliefs, self._random)
        # An ambiguous neighbour may be at the wrong one of its places, so it pulls nobody.
        placed = beliefs.modes[node] > 0
        learns = ~self.nodes.anchor[node] | layout.calibrate | self._settings.biased_links
        ranges, packets = ranged & placed & learns & (peer_modes == 1), packets & (ranged | placed)
        result = None
        if ranges.any() or packets.any():
            result = self._correct(observations, peers, ranges, packets)
        if beliefs.guessing.any():
            self._refine_guesses(observations, peers, ranged)
        if self._settings.area_m:
            filter.confine(beliefs, self._settings.area_m)
        self.tracks.finish_step(beliefs)
        return result

    def _hold_to_site(self) -> None:
        """A track takes only its height from the site's prior, since it may leave the site."""
        beliefs, settings = self.beliefs, self._settings
        for axis, sigma_m in enumerate(settings.site_sigma_m or ()):
            held_m = np.where(beliefs.guessing | (axis == 2), sigma_m, np.inf)
            filter.hold(beliefs, axis, settings.prior_mean_m[axis], held_m, self._random)

    def _refine_guesses(self, observations: Records, peers: Beliefs, ranged: Bools) -> None:
        """Where measurements are too rare for a search to end, a guess gathers them over time."""
        beliefs, usable = self.beliefs, (peers.modes > 0) | peers.guessing
        ranges = ranged & beliefs.guessing[observations["node"]] & usable[observations["peer"]]
        if ranges.any():
            chosen = observations, ranges, np.zeros(len(ranges), bool), self._speed
            equations = linearise(self.layout, beliefs, peers, *chosen)
            noise = self.noise.of_equations(observations, equations, self.now_s)
            filter.update(beliefs, equations, noise).apply(beliefs)

    def _start_clocks(self, observations: Records, peers: Beliefs, packets: Bools) -> None:
        """Without a place or a range the flight is unknown, so such a clock keeps starting anew."""
        beliefs, node = self.beliefs, observations["node"]
        adrift = (beliefs.modes[node] == 0) & np.isnan(observations["range_m"])
        starting = packets & ((beliefs.hops[node] == NO_CLOCK) | adrift)
        if starting.any():
            rows = observations[starting]
            self.clocks.start(
                beliefs, peers, rows, self.noise.of_observations(rows, 0), self._random
            )

    def _look(self, observations: Records, peers: Beliefs, usable: Bools) -> None:
        beliefs, tracks = self.beliefs, self.tracks
        usable &= tracks.watched(beliefs)[observations["node"]]
        if not usable.any():
            return
        rows = observations.compress(usable)
        reference_ps: Ints | int = 0
        if self.layout.clocked:
            reference_ps = self.clocks.reference_ps(peers, rows["peer"], rows["peer_ps"])
        variance_m2 = self.noise.of_observations(rows) + self.noise.shared_m2
        self._search.recent.keep_up(beliefs)
        self._search.recent.add(rows, peers, variance_m2, reference_ps, self.now_s)
        heard = np.bincount(rows["node"], minlength=len(self.nodes)) > 0
        due = tracks.due(beliefs, heard, self.now_s)
        # A search costs as much as ten steps of the filter, so a sound track is spared it.
        if (sound := due & ~tracks.doubtful(beliefs)).any():
            due &= ~sound | self._search.may_cross(beliefs, sound, self.now_s)
        if due.any():
            share = self.noise.outlier_share
            places = self._search.run(beliefs, due, tracks.trusted(beliefs), share, self.now_s)
            self.noise.learn_unplaced(places.rows, places.residuals, places.modes == 0)
            started = tracks.adopt(beliefs, places, self._random)
            new = places.rows[started]
            self.motion.start(beliefs, new, self._search.recent.m_per_s[new], self._random)
            self._adopt_biases(places, started, rows)

    def _adopt_biases(self, places: Places, started: Ints, observations: Records) -> None:
        """A new track takes the offset or delay that its place implies; the filter refines it."""
        layout, rows = self.layout, places.rows[started]
        if places.mean.shape[2] > layout.dimensions:
            one_way = np.isin(rows, observations["node"][np.isnan(observations["range_m"])])
            axis = np.where(one_way, layout.offset, layout.delay)
            own = ~np.isin(rows, observations["node"][observations["group"] > 0])
            self.beliefs.mean[rows[own], axis[own]] += places.mean[started[own], 0, -1]

    def _correct(
        self, observations: Records, peers: Beliefs, ranges: Bools, packets: Bools
    ) -> tuple[Equations, filter.Update]:
        beliefs, layout = self.beliefs, self.layout
        chosen = observations, ranges, packets, self._speed
        equations = linearise(layout, beliefs, peers, *chosen)
        noise = self.noise.of_equations(observations, equations, self.now_s)
        update = filter.update(beliefs, equations, noise)
        # Agents of one batch need not wait for a broadcast to learn each other's corrections.
        moving = ~self.nodes.anchor
        if (
            peers.mean is beliefs.mean
            and (moving[observations["node"]] & moving[observations["peer"]]).any()
        ):
            for _ in range(TUNING.passes - 1):
                equations = linearise(layout, beliefs, update.moved(peers), *chosen)
                update = filter.update(beliefs, equations, noise)
        update.apply(beliefs)
        self.noise.learn(observations, equations, noise, update)
        self.motion.learn(beliefs, update, self._random)
        self.tracks.learn(equations, update)
        if self.layout.clocked:
            self.clocks.learn(beliefs, equations, update)
        return equations, update


def _carry_over(old: object, new: object) -> None:
    """Each array in the parts of a tracker has a row for each node, or the same rows for all."""
    for name, value in vars(old).items():
        if isinstance(value, np.ndarray):
            getattr(new, name)[: len(value)] = value
        elif isinstance(value, LinkTable):
            setattr(new, name, value)
        elif isinstance(
            value, Beliefs | Clocks | Density | Motion | Noise | Recent | Search | Tracks
        ):
            _carry_over(value, getattr(new, name))

"""The loop: predict over the time that has passed, search where in doubt, and update."""

from dataclasses import replace

import numpy as np

from node.model.priors import DELAY_SIGMA_M
from node.model.state import Layout
from node.settings import Nodes, Settings, prior_positions_m
from node.tracking import kalman
from node.tracking.beliefs import NO_CLOCK, Beliefs
from node.tracking.clocks import Clocks
from node.tracking.constraints import limit_variance, project_into_area
from node.tracking.equations import Equations, linearise
from node.tracking.link_table import LinkTable
from node.tracking.measurement_noise import PACKETS, RANGES, MeasurementNoise
from node.tracking.motion import Motion
from node.tracking.observations import has_range
from node.tracking.process_noise import ProcessNoise
from node.tracking.recent_measurements import RecentMeasurements
from node.tracking.search import Search, SearchResult
from node.tracking.tracks import Tracks
from node.tracking.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import LIGHT_M_PER_S, PS_PER_S

UNSET_DELAY_SIGMA_M = 200.0  # of an antenna delay that may never have been set
LONGEST_STEP_S = 1e4  # after a longer pause nothing is known anyway
_PARTS = Beliefs, Clocks, MeasurementNoise, Motion, ProcessNoise, RecentMeasurements, Search, Tracks


class Tracker:
    """A running node is a batch of one. Nodes meet only through the beliefs that `update` gets."""

    def __init__(
        self, nodes: Nodes, settings: Settings, clocked: bool, speed: float = LIGHT_M_PER_S
    ) -> None:
        self.nodes, self._settings, self.speed = nodes, settings, speed
        self._random = random = np.random.default_rng([settings.seed, *nodes.number[:1].tolist()])
        self.layout = layout = Layout(settings.dimensions, clocked, settings.calibrate)
        self.beliefs = Beliefs.blank(layout, len(nodes))
        self.noise = MeasurementNoise(len(nodes), settings)
        self.motion = Motion(layout, ~nodes.known, random)
        self.clocks = Clocks(layout, nodes, settings, speed, random)
        self.tracks = Tracks(layout, ~nodes.known, random)
        self._search = Search(layout, nodes, settings, speed)
        self.now_s = 0.0  # since the start
        self.restart(np.arange(len(nodes)))

    def grown(self, nodes: Nodes, settings: Settings, remember: bool) -> "Tracker":
        """A larger batch, whose first nodes are these. They `remember` all, or start anew."""
        larger = Tracker(nodes, settings, self.layout.clocked, self.speed)
        if remember:
            _carry_over(self, larger)
            larger.noise.inherit(len(self.nodes))
        larger.now_s = self.now_s
        larger._random.bit_generator.state = self._random.bit_generator.state
        return larger

    def restart(self, rows: Ints) -> None:
        """These nodes know no more than their survey."""
        beliefs, layout, nodes = self.beliefs, self.layout, self.nodes.select(rows)
        beliefs.mean[rows], beliefs.origin_ps[rows] = 0, 0
        beliefs.mean[rows, layout.position] = prior_positions_m(nodes, self._settings)
        beliefs.make_exact(rows, np.arange(layout.size))
        beliefs.modes[rows] = nodes.anchor
        beliefs.hops[rows] = np.where(nodes.master, 0, NO_CLOCK)
        # A survey's error stays: it is simulated, but not estimated.
        draws = self._random.standard_normal((len(rows), TUNING.samples, layout.dimensions))
        beliefs.errors[rows, :, layout.position] = draws * nodes.survey_sigma_m[:, None]
        if layout.calibrate:
            self.reset_delays(rows, np.where(nodes.anchor, DELAY_SIGMA_M, UNSET_DELAY_SIGMA_M))
        self.motion.still[rows] = False
        self.tracks.restart(rows)
        self._search.recent.forget(rows)

    def reset_delays(self, rows: Ints, sigma_m: Floats | float) -> None:
        """These nodes' antenna delays are 0, give or take so much."""
        delay, root = np.array([self.layout.delay]), np.full(len(rows), sigma_m)[:, None, None]
        self.beliefs.mean[rows, self.layout.delay] = 0
        self.beliefs.make_exact(rows, delay)
        self.beliefs.widen(rows, delay, root, self._random)

    def predict(self, elapsed_s: float, now_ps: Ints) -> None:
        """`now_ps` is on each node's own clock, which may be stepped; `elapsed_s` is true time."""
        self.now_s += elapsed_s
        self.motion.pass_time(self.beliefs, elapsed_s)
        self.beliefs = self.ahead(np.full(len(now_ps), min(elapsed_s, LONGEST_STEP_S)), now_ps)

    def ahead(self, elapsed_s: Floats, now_ps: Ints) -> Beliefs:
        """The beliefs at a later instant."""
        beliefs, layout = self.beliefs, self.layout
        times_s, density = np.zeros((2, len(now_ps), layout.walks))
        times_s[:, layout.position] = (elapsed_s * beliefs.placed)[:, None]
        density[:, layout.position] = self.motion.densities(beliefs)
        if layout.clocked:
            times_s[:, layout.offset] = (now_ps - beliefs.at_ps) / PS_PER_S
            density[:, layout.offset] = self.clocks.densities(beliefs)
        later = kalman.predicted(layout, beliefs, times_s, density, self._random)
        later.at_ps = now_ps
        if layout.clocked:
            self.clocks.normalise(later)
        return later

    def for_neighbours(self, beliefs: Beliefs) -> Beliefs:
        """What others may rely on: no place and no clock that has stopped fitting."""
        fits = (self.tracks.misfit < TUNING.withheld_misfit) | self.nodes.anchor
        hops = np.where(self.clocks.misses > 0, NO_CLOCK, beliefs.hops)
        return replace(beliefs, modes=beliefs.modes * fits, hops=hops)

    def update(
        self, observations: Records, peers: Beliefs
    ) -> tuple[Equations, kalman.Update] | None:
        """Take in `OBSERVATION` rows, sorted by node. Returns how they fitted, if any was used."""
        beliefs, layout, ranged = self.beliefs, self.layout, has_range(observations)
        node, peer = observations["node"], observations["peer"]
        peer_placed, peer_located = peers.placed[peer], peers.located[peer]
        packets = np.zeros(len(node), bool)
        if layout.clocked:
            packets, hops = self.clocks.choose_parents(beliefs, peers, observations)
            self._start_clocks(observations, peers, packets)
            beliefs.hops = hops
        pseudoranges = packets & ~ranged
        self._search_where_due(observations, peers, (ranged & peer_placed) | pseudoranges)
        self._apply_site_prior()
        self.tracks.bound_heights(beliefs)

        placed = beliefs.placed[node]
        learns = ~self.nodes.anchor[node] | layout.calibrate | self._settings.biased_links
        # An ambiguous neighbour may be at the wrong one of its places, so its ranges are not used.
        ranges = ranged & placed & learns & peer_located
        packets = packets & (ranged | placed)
        result = None
        if ranges.any() or packets.any():
            result = self._correct(observations, peers, ranges, packets)
        if beliefs.guessing.any():
            self._refine_guesses(observations, peers)

        if self._settings.area_m:
            project_into_area(beliefs, self._settings.area_m)
        self.tracks.end_wide_tracks(beliefs)
        self.tracks.move_mirror_images(beliefs)
        return result

    def _start_clocks(self, observations: Records, peers: Beliefs, packets: Bools) -> None:
        """Without a place or a range the flight is unknown, so such a clock keeps starting anew."""
        beliefs, node = self.beliefs, observations["node"]
        known_flight = beliefs.placed[node] | has_range(observations)
        starting = packets & ~(beliefs.has_clock[node] & known_flight)
        if starting.any():
            rows = observations[starting]
            self.clocks.start(beliefs, peers, rows, self.noise.of_observations(rows, PACKETS))

    def _search_where_due(self, observations: Records, peers: Beliefs, usable: Bools) -> None:
        beliefs, tracks, search = self.beliefs, self.tracks, self._search
        usable &= tracks.may_search(beliefs)[observations["node"]]
        if not usable.any():
            return
        rows = observations.compress(usable)
        self._remember(rows, peers)
        heard = np.bincount(rows["node"], minlength=len(self.nodes)) > 0
        due = tracks.schedule_searches(beliefs, heard, self.now_s)
        # A search costs as much as ten steps of the filter, so a good track is spared it.
        if (good := due & ~tracks.doubtful(beliefs)).any():
            due &= ~good | search.may_cross(beliefs, good, self.now_s)
        if not due.any():
            return
        trusted = tracks.trusted(beliefs)
        result = search.run(beliefs, due, trusted, self.noise.outlier_share, self.now_s)
        self.noise.learn_unplaced(result.rows, result.residuals, result.modes == 0)
        started = tracks.adopt(beliefs, result)
        new = result.rows[started]
        self.motion.start(beliefs, new, search.recent.speed_m_per_s[new])
        self._adopt_biases(result, started, rows)

    def _remember(self, observations: Records, peers: Beliefs) -> None:
        """Keep these for searches."""
        recent, peer = self._search.recent, observations["peer"]
        reference_ps: Ints | int = 0
        if self.layout.clocked:
            reference_ps = self.clocks.reference_ps(peers, peer, observations["peer_ps"])
        variance_m2 = self.noise.of_observations(observations, RANGES) + self.noise.calibration_m2
        recent.raise_speeds_to_tracks(self.beliefs)
        recent.add(observations, peers, variance_m2, reference_ps, self.now_s)

    def _adopt_biases(self, result: SearchResult, started: Ints, observations: Records) -> None:
        """A new track takes the offset or delay that its place implies; the filter refines it."""
        layout, rows, node = self.layout, result.rows[started], observations["node"]
        if result.mean.shape[2] == layout.dimensions:
            return
        one_way = np.isin(rows, node[~has_range(observations)])
        state = np.where(one_way, layout.offset, layout.delay)
        # The bias of TDoA arrivals is no part of the state.
        kept = ~np.isin(rows, node[observations["group"] > 0])
        self.beliefs.mean[rows[kept], state[kept]] += result.mean[started[kept], 0, -1]

    def _apply_site_prior(self) -> None:
        """A guess takes all of it. A track takes only its height, since it may leave the site."""
        beliefs, settings = self.beliefs, self._settings
        for axis, sigma_m in enumerate(settings.site_sigma_m or ()):
            most_m = np.where(beliefs.guessing | (axis == 2), sigma_m, np.inf)
            limit_variance(beliefs, axis, settings.prior_mean_m[axis], most_m, self._random)

    def _correct(
        self, observations: Records, peers: Beliefs, ranges: Bools, packets: Bools
    ) -> tuple[Equations, kalman.Update]:
        beliefs, agent = self.beliefs, ~self.nodes.anchor
        equations = self._linearise(observations, peers, ranges, packets)
        noise = self.noise.of_equations(observations, equations, self.now_s)
        update = kalman.update(beliefs, equations, noise)
        # Agents of one batch need not wait for a broadcast to learn each other's corrections.
        same_batch = peers.mean is beliefs.mean
        if same_batch and (agent[observations["node"]] & agent[observations["peer"]]).any():
            for _ in range(TUNING.passes - 1):
                equations = self._linearise(observations, update.preview(peers), ranges, packets)
                update = kalman.update(beliefs, equations, noise)
        update.apply(beliefs)
        self.noise.learn(observations, equations, noise, update)
        self.motion.learn(beliefs, update)
        self.tracks.learn(equations, update)
        if self.layout.clocked:
            self.clocks.learn(beliefs, equations, update)
        return equations, update

    def _refine_guesses(self, observations: Records, peers: Beliefs) -> None:
        """Where measurements are too rare for a search to end, a guess gathers them over time."""
        beliefs = self.beliefs
        ranges = has_range(observations) & beliefs.guessing[observations["node"]]
        ranges &= (peers.placed | peers.guessing)[observations["peer"]]
        if ranges.any():
            equations = self._linearise(observations, peers, ranges, np.zeros(len(ranges), bool))
            noise = self.noise.of_equations(observations, equations, self.now_s)
            kalman.update(beliefs, equations, noise).apply(beliefs)

    def _linearise(
        self, observations: Records, peers: Beliefs, ranges: Bools, packets: Bools
    ) -> Equations:
        layout, own = self.layout, self.beliefs
        return linearise(layout, own, peers, observations, ranges, packets, self.speed)


def _carry_over(old: object, new: object) -> None:
    """Copy the state of a tracker, or of one of its parts, into the first rows of a larger one.

    So each array in a part must have a row for each node, or else the same rows in any batch.
    """
    for name, value in vars(old).items():
        if isinstance(value, np.ndarray):
            getattr(new, name)[: len(value)] = value
        elif isinstance(value, LinkTable):
            setattr(new, name, value)
        elif isinstance(value, _PARTS):
            _carry_over(value, getattr(new, name))

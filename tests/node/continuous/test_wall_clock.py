"""Running clocks under wall timing, on made-up links with a floor of 5 µs and a long tail."""

import struct

import numpy as np
import pytest

from node.continuous.beacons import BELIEF, ECHOES
from node.continuous.wall_clock import WallClock, check_parts
from node.settings import Nodes, Settings
from protocol.errors import PeerError
from protocol.instants import wrapped

PERIOD_PS = 10**11
SETTINGS = Settings(2, (0.0, 0.0), 10.0, queued=True)
CHAIN = [(0, 1), (1, 2), (2, 3)]
RING = [(0, 1), (1, 2), (2, 3), (3, 1)]


def clock_of(number):
    node = Nodes(np.array([number]), np.full((1, 2), np.nan), np.array([number == 0]))
    return WallClock(node, SETTINGS, PERIOD_PS / 1e12)


class Network:
    """Node 0 is the master."""

    def __init__(self, links, loss=0.0, start_ps=0):
        self.rng, self.sequence = np.random.default_rng(1), 0
        self.links, self.loss, self.start_ps = links, loss, start_ps
        self.clocks = [clock_of(number) for number in range(4)]
        self.offsets_ps, self.skews = [0, 7 * 10**12, -(10**16), 10**9], [0, 40e-6, -25e-6, 3e-6]

    def stamp_ps(self, number, at_ps):
        gained_ps = self.offsets_ps[number] + round(self.skews[number] * at_ps)
        return wrapped(self.start_ps + at_ps + gained_ps)

    def play(self, periods):
        """The errors and sigmas in µs, each of shape (periods, 3)."""
        rows = []
        for _ in range(periods):
            self.sequence += 1
            rows.append([self._step(number) for number in range(4)][1:])
        return np.moveaxis(rows, -1, 0)

    def _step(self, number):
        clock, now_ps = self.clocks[number], self.sequence * PERIOD_PS + number * 10**10
        estimate = clock.step(self.sequence, self.stamp_ps(number, now_ps))[0]
        for peer in (a + b - number for a, b in self.links if number in (a, b)):
            parts = clock.parts(peer)
            check_parts(parts)
            clock.note_departure(peer, self.sequence, self.stamp_ps(number, now_ps))
            wait_us = self.rng.exponential(2000 if self.rng.random() < 0.2 else 1)
            rx_ps = self.stamp_ps(peer, now_ps + round((5 + wait_us) * 1e6))
            if self.rng.random() >= self.loss:
                self.clocks[peer].hear(number, self.sequence, parts, rx_ps)
        error_ps = wrapped(int(estimate["reference_ps"]) - self.start_ps - now_ps)
        return error_ps / 1e6, estimate["offset_variance_s2"] ** 0.5 * 1e6


@pytest.mark.parametrize(
    "keys",
    [{"start_ps": 2**63 - 3 * 10**12}, pytest.param({"loss": 0.2}, marks=pytest.mark.slow)],
    ids=["stamps wrap", "loss"],
)
def test_three_hops_settle_within_their_sigmas(keys):
    errors_us, sigmas_us = Network(CHAIN, **keys).play(60)
    assert np.isnan(sigmas_us[0]).all()
    assert np.abs(errors_us[-20:]).max() < 1.5 and sigmas_us[-20:].max() < 5
    assert (np.abs(errors_us) > 3 * sigmas_us).mean() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("step_s", [60, -60, 0.002, -0.002, 30e-6])
def test_a_stepped_clock_is_mended_within_3_s(step_s):
    network = Network(CHAIN)
    network.play(80)
    network.offsets_ps[1] += round(step_s * 1e12)
    errors_us, sigmas_us = network.play(100)
    assert np.abs(errors_us[30:]).max() < 3 and sigmas_us[30:].max() < 20


@pytest.mark.slow
def test_without_the_master_clocks_stay_together_and_their_sigmas_grow():
    network = Network(RING)
    network.play(80)
    network.links = RING[1:]
    errors_us, sigmas_us = network.play(300)
    assert np.ptp(errors_us, axis=1).max() < 1.5
    assert (np.abs(errors_us) < 3 * sigmas_us).all()
    assert (sigmas_us[-1] > 1.3 * sigmas_us[0]).all()
    network.links = RING
    errors_us, sigmas_us = network.play(40)
    assert np.abs(errors_us[-1]).max() < 1.5 and sigmas_us[-1].max() < 5


@pytest.mark.parametrize("slope", [float("nan"), 0.7])
def test_a_beacon_with_an_impossible_clock_or_the_wrong_parts_is_refused(slope):
    parts = clock_of(0).parts(1)
    belief = parts[BELIEF][:16] + struct.pack("<d", slope) + parts[BELIEF][24:]
    for bad in (parts | {BELIEF: belief}, parts | {ECHOES: b"short"}, {BELIEF: parts[BELIEF]}):
        with pytest.raises(PeerError, match="malformed"):
            check_parts(bad)

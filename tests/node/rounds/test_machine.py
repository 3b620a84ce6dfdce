import random
from collections import Counter

import pytest

from coordinator.referee.scoring import errors_of
from node.estimates import Status
from node.rounds.machine import MAX_MISSED_DEADLINES
from protocol.datagrams import Sealer
from protocol.frames import TAG_BYTES
from tests.helpers import network_of
from tests.loopless import KEY, PACE, Loopless, Station


def test_rounds_follow_the_neighbours_and_not_the_clock():
    assert Loopless(network_of("small", run__algorithm="clbp")).play(10).now_s == 0


def test_a_dead_neighbour_is_waited_for_only_a_few_times():
    network = network_of("small")
    net = Loopless(network).play(3)
    del net.stations[11]
    net.play(16)
    assert 0 < net.now_s <= MAX_MISSED_DEADLINES * PACE.deadline_s
    estimates = net.at(16)[0]
    assert (estimates["status"] == Status.LOCATED).all()
    assert abs(estimates["position_m"] - network.truth.position_m[0, :11]).max() < 0.3


def test_real_loss_is_repaired():
    network, dice = network_of("small"), random.Random(1)
    net = Loopless(network, lambda datagram, to: [datagram] * (dice.random() > 0.3)).play(30)
    assert errors_of(network, net.at(30)[0], 0).summary()["position_rmse_m"] < 0.15
    taken = sum(len(station.machine.measurements()) for station in net.stations.values())
    assert taken == network.plan.to_hear.sum()


def mutate(dice, data):
    at = dice.randrange(len(data))
    match dice.randrange(5):
        case 0:
            return data[:at]
        case 1:
            return data[:at] + dice.randbytes(dice.choice([1, 2, 9, 1300])) + data[at:]
        case 2:
            return data[:at] + data[at + 1 :]
        case 3:
            return data[:at] + b"\xff\xff\xff\x7f"[: len(data) - at] + data[at + 4 :]
    return data[:at] + bytes([data[at] ^ 1 << dice.randrange(8)]) + data[at + 1 :]


@pytest.fixture(scope="module")
def recorded():
    """A clean run of a pair, whose frames are of every kind, and all that node 5 heard in it."""
    network, heard = network_of("small", run__algorithm="coop-sync+clbp", run__rounds=3), []

    def note(datagram, to):
        heard.extend([datagram] * (to == 5))
        return [datagram]

    return network, Loopless(network, note).play(8), heard


mutations = pytest.mark.parametrize("count", [5000, pytest.param(100_000, marks=pytest.mark.slow)])


@mutations
def test_mutations_are_counted_and_change_no_estimate(recorded, count):
    network, clean, heard = recorded
    dice, each, made = random.Random(2), count // len(heard) + 20, Counter()

    def tamper(datagram, to):
        if to != 5:
            return [datagram]
        mutants = [it for it in (mutate(dice, datagram) for _ in range(each)) if it != datagram]
        made.update(mutants=len(mutants), replays=1)
        return [*mutants, datagram, datagram]

    net = Loopless(network, tamper).play(8)
    rejected = net.stations[5].receiver.rejected
    assert made["mutants"] >= count
    assert set(rejected) == {"forged", "truncated", "oversized", "replayed"}
    assert (rejected["replayed"], rejected.total()) == (made["replays"], made.total())
    assert net.at(8)[0].tobytes() == clean.at(8)[0].tobytes()


@mutations
def test_mutations_with_a_valid_tag_never_break_the_decoder(recorded, count):
    network, _, heard = recorded
    dice, sealer, rejected = random.Random(3), Sealer(KEY), Counter()
    for _ in range(count // 100):
        receiver = Station(network, 5, None).receiver  # anew, or most would count as replays
        for datagram in dice.choices(heard, k=100):
            arrival = receiver.take(sealer.seal(mutate(dice, datagram[:-TAG_BYTES])), 0)
            assert arrival is None or arrival.frame.sender in network.plan.peer
        rejected += receiver.rejected
    assert {"malformed", "version", "non-finite", "misaddressed", "oversized"} <= set(rejected)


@pytest.mark.parametrize("kind", ["two-way", "range"])
def test_compact_echoes_are_shorter_and_change_no_estimate(kind):
    network = network_of("small", run__algorithm="coop-ls", exchange__kind=kind)
    compact, plain = Loopless(network), Loopless(network)
    for station in plain.stations.values():
        station.machine.withholds_newer = True
    ours, theirs = (net.play(6).at(6)[0] for net in (compact, plain))
    assert ours.tobytes() == theirs.tobytes()
    assert 0 < compact.at(2)[1]["echoes"] < 0.6 * plain.at(2)[1]["echoes"]

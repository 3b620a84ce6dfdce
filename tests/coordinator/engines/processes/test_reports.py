"""From a node's backlog to the coordinator's snapshots, over a connection that loses messages."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coordinator.engines.processes.collector import Collector
from coordinator.engines.processes.counters import Counters
from coordinator.engines.processes.member import Member
from node.estimates import Status
from node.process.backlog import Backlog
from protocol.control import MAX_REPORTS, REVISION, Hello, Report, Reports
from protocol.errors import PeerError

ESTIMATE = np.dtype([("status", "u1"), ("made_in", "<i8")])
KINDS = ("beliefs", "headers")


def add(backlog, sequence):
    estimate = np.array([(Status.LOCATED, sequence)], ESTIMATE).tobytes()
    backlog.add(Report(sequence, estimate, True, {"beliefs": sequence % 7, "headers": 20}, 1))


def reports(backlog, after):
    rows = backlog.after(after).tobytes()
    return Reports(after, backlog.newest, backlog.kinds, rows, False, None, None)


def all_snapshots(collector):
    return list(iter(lambda: collector.next_snapshot(set()), None))


def new_member():
    return Member(0, b"routing id", Hello("a", "127.0.0.1", 1), REVISION, 0.0)


@given(st.lists(st.booleans(), min_size=1, max_size=60), st.sampled_from([1, 5, 100]))
def test_counters_are_exact_whatever_is_lost(arrives, size):
    backlog, member = Backlog(KINDS, ESTIMATE.itemsize, size), new_member()
    collector, last = Collector(np.zeros(1, ESTIMATE), len(arrives), None), len(arrives)

    def deliver(after):
        for report in member.take(reports(backlog, after), ESTIMATE.itemsize):
            collector.add(0, report)

    for sequence, arrived in enumerate(arrives, 1):
        add(backlog, sequence)
        if arrived:
            deliver(sequence - 1)
    deliver(last)  # a heartbeat
    assert member.has_outstanding == (not all(arrives))
    deliver(member.received)  # the answer to a Resend
    snapshots = all_snapshots(collector)
    expected = Counter(beliefs=sum(k % 7 for k in range(1, last + 1)), headers=20 * last)
    assert (
        not member.has_outstanding
        and sum((it.air_bytes for it in snapshots), Counter()) == expected
    )
    assert sum(it.air_packets for it in snapshots) == last
    assert all(it.estimates["made_in"][0] == it.sequence for it in snapshots)
    assert len(snapshots) + collector.missing == last
    assert size < last or not collector.missing


def test_a_long_backlog_comes_a_message_at_a_time():
    backlog = Backlog(KINDS, ESTIMATE.itemsize, 1000)
    for sequence in range(1, 601):
        add(backlog, sequence)
    member, sizes = new_member(), []
    while not sizes or member.has_outstanding:
        sizes.append(len(member.take(reports(backlog, member.received), ESTIMATE.itemsize)))
    assert sizes == [MAX_REPORTS, MAX_REPORTS, 100]


def test_a_node_that_skips_periods_keeps_its_estimate_for_a_lifetime():
    collector = Collector(np.zeros(2, ESTIMATE), 100, lifetime=3)
    for number, sequences in enumerate([range(1, 9), (1, 8)]):
        backlog = Backlog(KINDS, ESTIMATE.itemsize, 10)
        for sequence in sequences:
            add(backlog, sequence)
        for report in new_member().take(reports(backlog, 0), ESTIMATE.itemsize):
            collector.add(number, report)
    snapshots = all_snapshots(collector)
    lost_in = [it.sequence for it in snapshots if it.estimates["status"][1] == Status.LOST]
    assert lost_in == [5, 6, 7]
    assert [it.estimated_in[1] for it in snapshots] == [1] * 7 + [8]
    assert (collector.stepped, collector.skipped) == (10, 3)


def test_periods_that_no_node_has_any_more_are_left_out_but_counted():
    collector = Collector(np.zeros(1, ESTIMATE), 100, 3)
    backlog = Backlog(KINDS, ESTIMATE.itemsize, 2)
    collector.resume(10, Counters())
    for sequence in range(1, 51):
        add(backlog, sequence)
    for report in new_member().take(reports(backlog, 0), ESTIMATE.itemsize):
        collector.add(0, report)
    snapshots = all_snapshots(collector)
    assert [(it.sequence, it.air_packets) for it in snapshots] == [(49, 49), (50, 1)]


@pytest.mark.parametrize(("kinds", "rows"), [(KINDS, b"short"), (("kind",) * 100, b"")])
def test_unsound_reports_are_refused(kinds, rows):
    with pytest.raises(PeerError):
        new_member().take(Reports(0, 1, kinds, rows, False, None, None), ESTIMATE.itemsize)

"""What the result of a run of processes lacks, and why."""

from collections.abc import Iterator
from statistics import median_low

from coordinator.engines.processes.server import Server
from coordinator.formatting import named

# Nodes are overloaded if they skip both this share and this number of periods.
OVERLOAD_SHARE = 0.05
OVERLOAD_PERIODS = 50  # so that one short stall does not count


def run_warnings(server: Server) -> Iterator[str]:
    spec, roster = server.spec, server.roster
    yield from roster.warnings()
    for id_, reason in server.failures.items():
        yield f"node {id_} failed: {reason}"
    if server.unchanged:
        yield (
            "nodes of an earlier release did not follow the changes from the live map: "
            f"{named(sorted(server.unchanged))}"
        )
    if spec.period_s:  # the referee reports missing periods itself
        yield from _overload_warnings(server, spec.period_s)
    elif server.collector.missing:
        yield (
            f"the history lacks {server.collector.missing:,} rounds, whose reports no node had "
            "any more; the counters include them"
        )
    rejoined = {member.number for member in roster.members.values() if member.rejoined}
    absent = [id_ for number, id_ in enumerate(spec.ids) if number not in rejoined]
    if absent and roster.adopted:
        yield (
            "the coordinator was restarted, and the counters may lack traffic of nodes that "
            f"were restarted too or did not rejoin it: {named(absent)}"
        )


def _overload_warnings(server: Server, period_s: float) -> Iterator[str]:
    collector = server.collector
    share = collector.skipped / max(collector.skipped + collector.stepped, 1)
    if collector.skipped >= OVERLOAD_PERIODS and share >= OVERLOAD_SHARE:
        yield (
            f"nodes woke too late for {share:.0%} of their periods, which adds to the errors: "
            "their hosts are too busy; raise exchange.spacing_s, or use --engine simulation"
        )
    reached = [member.newest for member in server.roster.members.values()]
    behind = median_low(reached or [0]) - collector.sequence
    if behind * period_s > server.spec.silence_s:
        yield (
            f"the coordinator was stopped {behind * period_s:,.0f} s behind the nodes: their "
            f"last {behind:,} periods are not scored, and are only in the socket counters"
        )

"""One node as a state machine: frames and `now` go in; frames, reports and a deadline come out.

It never sleeps, reads a clock or touches a socket.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby

from node.estimates import Status, blank_estimates
from node.plan import Pace, Plan
from node.rounds.batch import Batch
from node.rounds.framing import Arrival, to_frames, to_incoming
from node.rounds.timing import FORCED_ASKS
from node.rounds.trickle import SILENT_ROUNDS, recovery_rounds
from protocol.arrays import Records
from protocol.frames import EVERYONE, EVERYONE_THEN_EACH, Frame

MAX_MISSED_DEADLINES = 2  # in a row; then the neighbour is no longer waited for
LOSSY_DEADLINE_SHARE = 0.2  # of the deadline, once frames are seen to be lost and not late
MAX_LAG_ROUNDS = 8  # a node that is further behind skips ahead


@dataclass(frozen=True)
class RoundEnded:
    sequence: int
    estimate: Records
    active: bool


class Machine:
    """A round ends when every live neighbour has been heard, or at its deadline."""

    def __init__(
        self,
        plan: Plan,
        pace: Pace,
        is_down: Callable[[int], bool],
        survivors: Callable[[int, list[Arrival]], list[Arrival]],
    ) -> None:
        """`is_down` tells the rounds in which the node has crashed, and only keeps time.

        `survivors` is given each round's frames at its end, and leaves out those that collided.
        """
        self._plan, self._pace, self._is_down, self._survivors = plan, pace, is_down, survivors
        self.withholds_newer = False  # the run has a node of an earlier revision
        self._batch: Batch | None = Batch(plan)
        self._last_heard = [0] * len(plan.peer)  # each neighbour's latest complete round
        self._missed_deadlines = [0] * len(plan.peer)
        self._awaited: set[int] = set()  # links that the open round still waits for
        self._lossy_links: set[int] = set()  # those that have really lost a frame
        self._alive: set[int] = set()  # links on which any frame came in this round, even late
        self._due: dict[int, list[Arrival]] = defaultdict(list)  # by the round that takes them
        self._sequence = 0  # our round
        self._furthest = 0  # the latest round that any neighbour has begun
        self._active_until = 0  # the last round in which a silent neighbour may still matter
        self._round_open = False  # our frames for this round are out
        self._deadline_s = pace.deadline_s
        self._epoch_s = 0.0  # when round 1 was due
        self._opened_s = 0.0  # when the latest round began

    @property
    def finished(self) -> bool:
        return self._sequence > self._plan.schedule.last_sequence

    @property
    def deadline_s(self) -> float:
        """When `poll` next has something to do, even if no frame comes."""
        if self._furthest > self._sequence + 1:  # a node that is behind waits for nothing
            return self._opened_s
        if not self._round_open:
            return self._epoch_s + self._scheduled_s(self._sequence)
        return self._opened_s + (self._deadline_s if self._awaited else 0.0)

    def start(self, sequence: int, now_s: float) -> None:
        self._sequence, self._opened_s = sequence, now_s
        self._epoch_s = now_s - self._scheduled_s(sequence)

    def receive(self, arrival: Arrival) -> None:
        link, frame = arrival.link, arrival.frame
        if frame.parts:
            self._due[max(arrival.due, self._sequence)].append(arrival)
        self._missed_deadlines[link] = 0
        self._alive.add(link)
        self._furthest = max(self._furthest, frame.sequence)
        if frame.to != EVERYONE_THEN_EACH and frame.sequence > self._last_heard[link]:
            if missed_rounds := frame.sequence - 1 - self._last_heard[link]:
                self._recover(link, missed_rounds)
            self._last_heard[link] = frame.sequence
            if frame.sequence >= self._sequence:
                self._awaited.discard(link)

    def poll(self, now_s: float) -> list[Frame] | RoundEnded | None:
        """Begin a round and return its frames, or end one; None if it is not yet time."""
        if self.finished or now_s < self.deadline_s:
            return None
        return self._end_round() if self._round_open else self._begin_round(now_s)

    def measurements(self) -> Records:
        return self._batch.measurements() if self._batch else self._plan.recorded[:0]

    def _recover(self, link: int, missed_rounds: int) -> None:
        """After an outage, stay active until the neighbour has repeated itself, or else ask it."""
        if self._last_heard[link]:
            self._deadline_s = LOSSY_DEADLINE_SHARE * self._pace.deadline_s
        if self._batch is None:
            return
        if missed_rounds > SILENT_ROUNDS:
            self._batch.ask_again(link, FORCED_ASKS)
            self._stay_active(recovery_rounds(0))
        else:
            if link not in self._lossy_links:
                # If the neighbour hears us well, only this tells it to repeat itself.
                self._batch.ask_again(link, 1)
            self._stay_active(recovery_rounds(missed_rounds))
        self._lossy_links.add(link)

    def _stay_active(self, rounds: int) -> None:
        self._active_until = max(self._active_until, self._sequence + rounds)

    def _begin_round(self, now_s: float) -> list[Frame]:
        if self._furthest > self._sequence + MAX_LAG_ROUNDS:
            self._sequence = self._furthest
        self._round_open, self._opened_s = True, now_s
        self._awaited = {
            link
            for link, heard in enumerate(self._last_heard)
            if heard < self._sequence and self._missed_deadlines[link] < MAX_MISSED_DEADLINES
        }
        if self._is_down(self._sequence):
            self._batch = None
            return [Frame(int(self._plan.nodes.number[0]), EVERYONE, self._sequence, {})]
        self._batch = self._batch or Batch(self._plan)
        if self.withholds_newer:
            self._batch.withhold_newer()
        return to_frames(self._batch, self._batch.send(self._sequence), self._sequence)

    def _end_round(self) -> RoundEnded:
        sequence, batch = self._sequence, self._batch
        self._sequence, self._round_open = sequence + 1, False
        arrivals = self._survivors(sequence, self._take_due(sequence))
        self._count_missed_deadlines()
        if batch is None:
            estimate = blank_estimates(self._plan.nodes)
            estimate["status"] = Status.LOST
            return RoundEnded(sequence, estimate, False)
        if self._awaited:
            batch.expect_loss()
        for sent_in, group in groupby(arrivals, _sent_in):
            batch.receive(to_incoming(batch, sent_in, list(group)))
        estimate = batch.update()
        active = bool(batch.active[0]) or sequence <= self._active_until
        return RoundEnded(sequence, estimate, active)

    def _take_due(self, sequence: int) -> list[Arrival]:
        """The frames that are due by this round, in the order of the rounds that sent them."""
        rounds = [due for due in self._due if due <= sequence]
        return sorted((it for due in rounds for it in self._due.pop(due)), key=_sent_in)

    def _count_missed_deadlines(self) -> None:
        for link in self._awaited:
            self._missed_deadlines[link] += 1
        overdue = {link for link, missed in enumerate(self._missed_deadlines) if missed}
        # Silence is no sign of having converged: the neighbour may come back, and bring news.
        if overdue - self._alive:
            self._stay_active(recovery_rounds(0))
        self._alive.clear()

    def _scheduled_s(self, sequence: int) -> float:
        """The earliest that a round may begin, after the epoch."""
        schedule, pace = self._plan.schedule, self._pace
        step, round_ = schedule.locate(sequence)
        step_s = max(pace.step_s, schedule.step_rounds * pace.round_s)
        return step * step_s + (round_ - 1) * pace.round_s


def _sent_in(arrival: Arrival) -> int:
    return arrival.frame.sequence

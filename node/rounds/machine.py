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
from node.rounds.timing import GREETINGS
from node.rounds.trickle import SILENT_ROUNDS, recovery_rounds
from protocol.arrays import Records
from protocol.frames import EVERYONE, EVERYONE_THEN_EACH, Frame

PATIENCE = 2  # deadlines in a row that a neighbour may miss before it is no longer waited for
HASTE = 0.2  # of the deadline, once frames are seen to get lost rather than to come late
MAX_LAG_ROUNDS = 8  # a node that is further behind skips ahead


@dataclass(frozen=True)
class RoundEnded:
    sequence: int
    estimate: Records
    active: bool


class Machine:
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
        self._heard = [0] * len(plan.peer)  # each neighbour's latest complete round
        self._misses = [0] * len(plan.peer)
        self._awaited: set[int] = set()
        self._lossy_links: set[int] = set()  # those that have really lost a frame
        self._alive: set[int] = set()  # links on which any frame came in this round, even late
        self._due: dict[int, list[Arrival]] = defaultdict(list)
        self._sequence = self._lead = 0  # our round, and the latest that any neighbour has begun
        self._unsettled_until = 0  # the last round in which a silent neighbour may still matter
        self._open = False  # our frames for this round are out
        self._deadline_s = pace.deadline_s
        self._epoch_s = self._opened_s = 0.0

    @property
    def finished(self) -> bool:
        return self._sequence > self._plan.schedule.last_sequence

    @property
    def deadline_s(self) -> float:
        """When `poll` next has something to do, even if no frame comes."""
        if self._lead > self._sequence + 1:
            return self._opened_s
        if not self._open:
            return self._epoch_s + self._scheduled_s(self._sequence)
        return self._opened_s + (self._deadline_s if self._awaited else 0.0)

    def start(self, sequence: int, now_s: float) -> None:
        self._sequence, self._opened_s = sequence, now_s
        self._epoch_s = now_s - self._scheduled_s(sequence)

    def receive(self, arrival: Arrival) -> None:
        link, frame = arrival.link, arrival.frame
        if frame.parts:
            self._due[max(arrival.due, self._sequence)].append(arrival)
        self._misses[link] = 0
        self._alive.add(link)
        self._lead = max(self._lead, frame.sequence)
        if frame.to != EVERYONE_THEN_EACH and frame.sequence > self._heard[link]:
            if 0 < self._heard[link] < frame.sequence - 1:
                self._deadline_s = HASTE * self._pace.deadline_s
            self._recover(link, frame.sequence - 1 - self._heard[link])
            self._heard[link] = frame.sequence
            if frame.sequence >= self._sequence:
                self._awaited.discard(link)

    def poll(self, now_s: float) -> list[Frame] | RoundEnded | None:
        """Begin a round and return its frames, or end one; None if it is not yet time."""
        if self.finished or now_s < self.deadline_s:
            return None
        return self._end_round() if self._open else self._begin_round(now_s)

    def measurements(self) -> Records:
        return self._batch.measurements() if self._batch else self._plan.recorded[:0]

    def _recover(self, link: int, missed_rounds: int) -> None:
        """After an outage, stay active until the neighbour has repeated itself, or else ask it."""
        if not missed_rounds or self._batch is None:
            return
        if missed_rounds > SILENT_ROUNDS:
            self._batch.greet(link, GREETINGS)
        elif link not in self._lossy_links:
            self._batch.greet(link, 1)  # if it hears us well, only this tells it to repeat itself
        self._lossy_links.add(link)
        self._unsettle(recovery_rounds(missed_rounds if missed_rounds <= SILENT_ROUNDS else 0))

    def _unsettle(self, rounds: int) -> None:
        self._unsettled_until = max(self._unsettled_until, self._sequence + rounds)

    def _begin_round(self, now_s: float) -> list[Frame]:
        if self._lead > self._sequence + MAX_LAG_ROUNDS:
            self._sequence = self._lead
        self._open, self._opened_s = True, now_s
        self._awaited = {
            link
            for link, heard in enumerate(self._heard)
            if heard < self._sequence and self._misses[link] < PATIENCE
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
        self._sequence, self._open = sequence + 1, False
        rounds = [due for due in self._due if due <= sequence]
        arrivals = sorted((a for due in rounds for a in self._due.pop(due)), key=_sent_in)
        arrivals = self._survivors(sequence, arrivals)
        for link in self._awaited:
            self._misses[link] += 1
        # Silence is no sign of having converged: the neighbour may come back, and bring news.
        if any(misses and link not in self._alive for link, misses in enumerate(self._misses)):
            self._unsettle(recovery_rounds(0))
        self._alive.clear()
        if batch is None:
            estimate = blank_estimates(self._plan.nodes)
            estimate["status"] = Status.LOST
            return RoundEnded(sequence, estimate, False)
        if self._awaited:
            batch.expect_loss()
        for sent_in, group in groupby(arrivals, _sent_in):
            batch.receive(to_incoming(batch, sent_in, list(group)))
        estimate = batch.update()
        active = bool(batch.active[0]) or sequence <= self._unsettled_until
        return RoundEnded(sequence, estimate, active)

    def _scheduled_s(self, sequence: int) -> float:
        schedule, pace = self._plan.schedule, self._pace
        step, round_ = schedule.locate(sequence)
        step_s = max(pace.step_s, schedule.step_rounds * pace.round_s)
        return step * step_s + (round_ - 1) * pace.round_s


def _sent_in(arrival: Arrival) -> int:
    return arrival.frame.sequence

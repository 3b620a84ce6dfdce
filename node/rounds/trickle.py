"""When a message is repeated where frames get lost: the Trickle timer of RFC 6206.

A new message goes out in each of the next few rounds, then once in each of a series of doubling
intervals. Nothing is suppressed, since no neighbour sends the same message.
"""

import numpy as np

from protocol.arrays import Bools, Ints

QUICK_REPEATS = 3  # so 30% loss leaves under 1% of links without the message
MAX_INTERVAL_ROUNDS = 1024
SILENT_ROUNDS = 20  # a link that is heard after so long may have been cut


def is_due(age: Ints, number: Ints, tick: int) -> Bools:
    """For messages of this age in rounds, at the nodes `number`, whose timers read `tick`.

    Each node has its own place in an interval, so that a healed cut is soon crossed by someone. All
    its messages share that place, and so a frame.
    """
    interval = 1 << (np.frexp(age.clip(1, MAX_INTERVAL_ROUNDS))[1] - 1)  # ages I to 2 I − 1
    phase = number.astype(np.int64) * 2654435761 >> 16  # Knuth's multiplicative hash
    due: Bools = (age > QUICK_REPEATS) & ((tick + phase) % interval == 0)
    return due


def recovery_rounds(outage_rounds: int) -> int:
    """How long after an outage every message that it swallowed has been repeated, and answered."""
    return min(2 * (outage_rounds + QUICK_REPEATS), MAX_INTERVAL_ROUNDS) + 1

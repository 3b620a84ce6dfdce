import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from node.radio.collisions import Intervals, collided

ROUND = 40
bursts = st.tuples(st.integers(0, 2), st.integers(-100, 100), st.integers(0, 50), st.floats(0, 1))


def instants(start, length):
    return {at % ROUND for at in range(start, start + length)}


@given(st.lists(bursts, min_size=1, max_size=8))
def test_a_frame_is_lost_if_it_shares_an_instant_with_another_burst(drawn):
    """Each frame is the later part of its burst."""
    sent = [row[:3] for row in drawn]
    tails = [(to, at + int(cut * size), size - int(cut * size)) for to, at, size, cut in drawn]
    expected = [
        any(
            receiver == other[0] and instants(*span) & instants(*other[1:])
            for other in sent[:own] + sent[own + 1 :]
        )
        for own, (receiver, *span) in enumerate(tails)
    ]
    frames, whole = (Intervals(*np.array(rows).T) for rows in (tails, sent))
    assert collided(frames, np.arange(len(sent)), whole, ROUND).tolist() == expected

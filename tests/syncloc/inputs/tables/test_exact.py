from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from syncloc.inputs.tables.exact import scaled_column

SIZES = st.sampled_from([10**3, 10**17, 2**60, 2**63, 10**22])


@given(st.data(), SIZES, st.sampled_from([0, 3, 12]), st.sampled_from([".", ","]), st.booleans())
def test_a_plain_column_is_read_exactly(data, size, places, mark, signed):
    values = data.draw(st.lists(st.integers(-size * signed, size), min_size=1, max_size=5))
    cells = [f"{Decimal(value).scaleb(-places):f}".replace(".", mark) for value in values]
    found = scaled_column(cells, 10**12, mark)
    assert found.tolist() == [value * 10 ** (12 - places) for value in values]


def test_counts_stay_in_int64_until_they_would_overflow():
    assert scaled_column(["1099511627775", "7"], 1, None).dtype == np.int64
    assert scaled_column([str(2**64), "7"], 1, None).tolist() == [2**64, 7]


@pytest.mark.parametrize("odd", ["", " 1", "1e3", "٣", "1\n2", "1" * 25, "0x10", "1,5"])
def test_any_other_column_is_left_to_the_careful_reader(odd):
    assert scaled_column(["12", odd], 1, None) is None

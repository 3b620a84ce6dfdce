"""Whole columns read at once give what each cell gives by itself."""

from decimal import Decimal

from hypothesis import given
from hypothesis import strategies as st

from syncloc.inputs.tables.text_column import TextColumn
from syncloc.inputs.tables.values.exact import scaled_decimals

PLAIN = st.from_regex(r"-?[0-9]{1,18}(\.[0-9]{0,12})?", fullmatch=True)
ODD = st.sampled_from(["", "-", ".", "1.2.3", "1e5", " 1", "1,5", "--1", "1-", "٣", "1" * 19])


@given(st.lists(PLAIN | ODD, min_size=1), st.sampled_from([1, 10**3, 10**9, 10**12, 60 * 10**12]))
def test_plain_decimals_are_exact_and_no_others_are_plain(cells, factor):
    decimals = TextColumn.of(cells).decimals(".")
    values = scaled_decimals(decimals, factor).tolist()
    for cell, plain, value in zip(cells, decimals.plain, values, strict=True):
        assert plain == (cell not in ODD.elements)
        if plain:
            top, bottom = Decimal(cell).as_integer_ratio()
            assert 2 * abs(value * bottom - top * factor) <= bottom


@given(st.lists(st.text("ab\né", max_size=20) | st.text("ab", min_size=60, max_size=70)))
def test_grouped_cells_are_the_same_cells(cells):
    few, place = TextColumn.of(cells).grouped()
    assert [few[at] for at in place] == cells


def test_many_ids_that_share_slots_stay_apart():
    cells = [f"node{k % 3000:09}" for k in range(9000)]
    few, place = TextColumn.of(cells).grouped()
    assert [few[at] for at in place] == cells
    assert len(few) < len(cells) / 2


def test_lines_split_only_if_each_has_the_width():
    assert [it.strings for it in TextColumn.split("a;1\n;é\n", ";", 2)] == [["a", ""], ["1", "é"]]
    assert TextColumn.split("a;1;2\nb\n", ";", 2) is None

import csv
import io

from hypothesis import given
from hypothesis import strategies as st

from syncloc.inputs.tables.csv_text import read_rows, write_rows


@given(st.text("='+-@ ,\"\na1é", min_size=1))
def test_text_survives_a_csv_file_and_never_begins_a_formula(text):
    file = io.StringIO(newline="")
    write_rows(file, [["id"], [text]])
    assert list(csv.reader(io.StringIO(file.getvalue())))[1][0][0] not in "=+-@"
    file.seek(0)
    assert list(read_rows(file)) == [{"id": text}]

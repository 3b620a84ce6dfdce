"""The nodes file and the truth file."""

import numpy as np
import pytest

import syncloc
from protocol.errors import InputError
from syncloc.inputs.notes import Notes
from syncloc.inputs.recordings.places import read_nodes, read_truth
from tests.recorded_rows import NODES, TAG_M, rounds_m, table_of


def test_nodes_are_anchors_heights_and_masters(saved):
    survey = read_nodes(
        saved("ID;X (cm);Y (cm);z;Master\na;150;-20;2,5;Yes\nb;;;1;\nc;;;;\n"), Notes()
    )
    np.testing.assert_equal(
        survey.position_m, [[1.5, -0.2, 2.5], [np.nan, np.nan, 1], [np.nan] * 3]
    )
    assert (survey.ids, survey.master.tolist()) == (["a", "b", "c"], [True, False, False])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,1,,2,", "line 2: x and y go together"),
        ("a,1,2,3,\na,1,2,4,", "line 3: 'a' is already in line 2"),
        ("a,1,2,3,\nb,1,2,,", "line 3: anchor 'b' has no z"),
        ("a,inf,2,3,", "line 2: a coordinate is beyond"),
        ("a,1,2,3,maybe", "line 2: master"),
    ],
)
def test_a_bad_nodes_file_names_its_line(saved, rows, message):
    with pytest.raises(InputError, match=message):
        read_nodes(saved(f"id,x,y,z,master\n{rows}\n"), Notes())


def test_truth_is_sorted_by_exact_time(saved):
    path = saved("time,id,x,y\n1734501485.625327,t,3,4\n1734501485.500327,t,1,2\n9,t,,\n")
    truth = read_truth(path, Notes())["t"]
    assert truth.time_ps == [1734501485_500327000000, 1734501485_625327000000]
    np.testing.assert_equal(truth.position_m, [[1, 2, np.nan], [3, 4, np.nan]])


def test_a_survey_sigma_belongs_to_the_coordinates_of_its_row(saved):
    notes = Notes()
    text = "id,x,y,z,sigma\na,0,0,2,0.1\nb,3,4,2,50\nc,1,1,2,\ntall,,,1,0.2\nfree,,,,0.3\n"
    sigma_m = read_nodes(saved(text), notes).sigma_m
    assert sigma_m.tolist() == [[0.1] * 3, [50] * 3, [0] * 3, [0, 0, 0.2], [0] * 3]
    assert "ignored without a coordinate: free" in notes.warnings[0]
    assert "the sigma of b is more than the 5.00 m" in notes.warnings[1]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("a,0,0,-0.1", "line 2: sigma: must not be negative"),
        ("a,0,0,1e9", "line 2: sigma: is beyond the limit"),
        ("a,0,0,inf", "line 2: sigma: is beyond the limit"),
        ("a,0,0,good", "line 2: sigma: 'good' is not a number"),
        ("a,0,0,0.1\na,0,0,0.2", "line 3: 'a' is already in line 2"),
    ],
)
def test_a_bad_survey_sigma_is_refused(saved, rows, cause):
    with pytest.raises(InputError, match=cause):
        read_nodes(saved(f"id,x,y,sigma\n{rows}\n"), Notes())


def test_a_truth_without_positions_is_mentioned(saved):
    result = syncloc.solve(table_of(rounds_m([TAG_M] * 3)), NODES, truth=saved("id,x,y\n"))
    assert ["nothing is scored" in it for it in result.warnings] == [True]

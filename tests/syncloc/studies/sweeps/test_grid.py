import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.errors import InputError
from syncloc.studies.sweeps.grid import Grid, parse_axes


def ids(**keys):
    return [trial.id for case in Grid("small", **keys).cases() for trial in case.trials]


def test_a_grid_is_the_product_of_its_axes():
    vary = {"channel.loss": [0, 0.1], "network.agents": [3, 4, 5]}
    cases = Grid("small", ["clbp", "jnce"], vary, {"run.seed": 7}, seeds=2).cases()
    found = {
        (t.scenario.run.algorithm, t.scenario.channel.loss, t.scenario.network.agents, t.seed)
        for case in cases
        for t in case.trials
    }
    assert found == {
        (name, loss, agents, seed)
        for name in ("clbp", "jnce")
        for loss in (0, 0.1)
        for agents in (3, 4, 5)
        for seed in (7, 8)
    }
    assert len({trial.id for case in cases for trial in case.trials}) == 24


def test_an_id_follows_the_work_and_not_its_spelling(faulty):
    plain = ids(algorithms=["clbp"])
    assert plain == ids(algorithms=["clbp"], vary={"channel.loss": [0, 0.0]})
    assert plain == ids(overrides={"run.algorithm": "clbp", "name": "other"})
    assert plain != ids(algorithms=["clbp"], overrides={"run.rounds": 3})
    assert plain != ids(algorithms=["clbp"], engine="processes")
    before = ids(algorithms=[str(faulty.path)])
    faulty.path.write_text(faulty.path.read_text() + "# edited\n")
    assert before != ids(algorithms=[str(faulty.path)])


def test_an_option_goes_to_the_algorithms_that_have_it():
    cases = Grid("small", ["spawn", "clbp"], {"options.particles": [60, 70]}).cases()
    assert [(case.algorithm, case.trials[0].scenario.options) for case in cases] == [
        ("spawn", {"particles": 60}),
        ("spawn", {"particles": 70}),
        ("clbp", {}),
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"vary": {"channel.los": [0]}}, "did you mean loss"),
        ({"vary": {"channel.loss": [0, 2]}}, "channel.loss: must be"),
        ({"vary": {"channel.loss": []}}, "no values"),
        ({"vary": {"run.seed": [1]}}, "use --seeds"),
        ({"vary": {"channel.loss": [0]}, "overrides": {"channel.loss": 0}}, "fixed value"),
        ({"algorithms": ["clbp"], "overrides": {"options.particles": 60}}, "unknown key"),
        ({"algorithms": ["jnce"], "overrides": {"exchange.kind": "range"}}, "needs time stamps"),
        ({"algorithms": ["nobody"]}, "unknown algorithm"),
        ({"engine": "steam"}, "unknown engine"),
        ({"seeds": 0}, "at least 1"),
        ({"seeds": 10**12}, "the limits"),
    ],
)
def test_a_bad_grid_is_refused_before_it_runs(keys, message):
    with pytest.raises(InputError, match=message):
        Grid("small", **keys).cases()


def test_values_are_toml_or_words():
    texts = ["a.b=1, 2.5", "a.c=range,two-way", "a.d=[1,2],[3,4]", "a.e=true,word"]
    assert list(parse_axes(texts).values()) == [
        [1, 2.5],
        ["range", "two-way"],
        [[1, 2], [3, 4]],
        [True, "word"],
    ]
    for bad in (["a.b"], ["=1"], ["a.b=1", "a.b=2"]):
        with pytest.raises(InputError, match="--vary"):
            parse_axes(bad)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False) | st.integers(-99, 99)))
def test_numbers_survive_parsing(values):
    assert parse_axes([f"a.b={json.dumps(values)[1:-1]}"]) == {"a.b": values}

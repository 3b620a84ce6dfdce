import math

import numpy as np
import pytest
from scipy import stats

import syncloc
from protocol.errors import InputError, RunError
from syncloc.studies.papers.measures import Estimate, estimate, settling_round
from syncloc.studies.papers.reproduce import Line, reproduce
from syncloc.studies.papers.study import Claim, Library, Quantity, built_in
from syncloc.studies.papers.study_data import StudyData
from syncloc.studies.sweeps.trial import FIGURES

RMSE = {"measure": "position_rmse_m"}
CLBP = {"of": ["noise", "clbp", 0.1]}
SWEEP = {"scenario": "small", "algorithms": ["clbp"], "seeds": 3, "quick": 2}
LIBRARY = {
    "presets": {"short": {"run.rounds": 30}},
    "sweeps": {
        "noise": SWEEP | {"presets": ["short"], "vary": {"channel.sigma_m": [0.1, 1]}},
        "same": SWEEP | {"set": {"run.rounds": 30}},
        "cut": SWEEP | {"until": CLBP | RMSE | {"settled": True}},
    },
    "studies": {
        "toy-one": {
            "title": "One",
            "panels": [{"kind": "rounds", "of": [["noise"]]} | RMSE],
            "claims": [
                {"what": "end", "published": 1e-3} | CLBP | RMSE,
                {"what": "early", "round": 2} | CLBP | RMSE,
                {"what": "out", "unit": "%", "measure": "outage", "beyond_m": 0.3} | CLBP,
                {"what": "settles", "settled": True} | CLBP | RMSE,
                {"what": "cut", "of": ["cut"], "measure": "rounds"},
                {"what": "ratio", "published": 1, "over": {"of": ["same"]}} | CLBP | RMSE,
            ],
        }
    },
}


def quiet(done, total):
    pass


def test_a_study_measures_what_single_runs_give_and_shares_trials(tmp_path, here, table):
    library = Library.model_validate(LIBRARY)
    (found,) = reproduce(library, "toy", True, tmp_path, here, quiet)
    assert len(here.ran) == len(set(here.ran)) == 6  # `same` is one of the cases of `noise`
    keys = {"algorithm": "clbp", "engine": "simulation", "rounds": 30}
    runs = [syncloc.run("small", seed=seed, **keys) for seed in (1, 2)]
    curve = [
        math.sqrt(np.mean([run.history[at].position_rmse_m ** 2 for run in runs]))
        for at in range(31)
    ]
    agents = [node for run in runs for node in run.nodes if node.role == "agent"]
    out = np.mean([math.dist(node.position, node.true_position) > 0.3 for node in agents])
    settles = min(at for at in range(31) if np.allclose(curve[at:], curve[-1], 0.1, 0))
    values = [line.measured.value for line in found.lines]
    assert values == pytest.approx([curve[-1], curve[2], 100 * out, settles, settles, 1])
    verdicts = [row["verdict"] for row in table(tmp_path, "toy-one")]
    assert verdicts == ["differs", "", "", "", "", "matches"]
    assert found.figure.read_bytes().startswith(b"\x89PNG")


def test_no_figure_comes_from_the_trials_that_happened_to_work(tmp_path, here, faulty):
    faulty.inject("raise", 2)
    claims = [{"what": "end", "of": ["frail"]} | RMSE]
    library = Library(
        sweeps={"frail": SWEEP | {"algorithms": [str(faulty.path)], "set": {"run.rounds": 1}}},
        studies={"toy": {"title": "", "panels": [], "claims": claims}},
    )
    with pytest.raises(RunError, match="1 trials failed"):
        reproduce(library, None, True, tmp_path / "out", here, quiet)


def test_the_interval_agrees_with_students():
    samples = np.random.default_rng(1).normal(5, 1, 30)
    found = estimate((Quantity(of=(), measure="rounds"), samples))
    expected = stats.t.interval(0.95, 29, samples.mean(), stats.sem(samples))
    assert found.interval == pytest.approx(expected, abs=0.05)
    assert estimate((Quantity(of=(), measure="rounds"), samples[:1])).interval is None


def test_a_curve_that_passes_its_last_value_has_not_settled():
    assert settling_round(np.array([9, 1, 0.5, 1.2, 1.05, 1]), 0.1) == 4


@pytest.mark.parametrize(
    ("keys", "value", "verdict"),
    [
        ({"published": 4}, 5, "matches"),
        ({"published": 4}, 5.1, "differs"),
        ({"published": 4}, 2.9, "differs"),
        ({"published": (4, 6)}, 7, "matches"),
        ({"published": 4, "omitted": "a step"}, 8, "within 2×"),
        ({"published": 4, "omitted": "a step"}, 1.9, "differs"),
        ({"below": 1}, 0.99, "holds"),
        ({"below": 1}, 1, "differs"),
        ({"above": 1}, math.nan, "differs"),
        ({}, 1, ""),
    ],
)
def test_verdicts(keys, value, verdict):
    claim = Claim(what="", of=(), measure="rounds", **keys)
    assert Line(claim, Estimate(value, None, 1)).verdict == verdict


def test_every_built_in_study_names_cases_that_exist():
    library = built_in()
    waiting = {
        name: sweep.model_copy(update={"until": None}) for name, sweep in library.sweeps.items()
    }
    data = StudyData(library.model_copy(update={"sweeps": waiting}), quick=True)
    for name, study in library.studies.items():
        for claim in study.claims:
            for quantity in filter(None, (claim, claim.divisor())):
                assert len(data.select([quantity.of])) == 1, claim.what
                assert quantity.measure in (*FIGURES, "outage", "neighbours")
        assert all(data.select([of]) for of in study.selectors()), name
    used = {of[0] for study in library.studies.values() for of in study.selectors()}
    assert used == set(library.sweeps)
    assert len(library.choose("sync")) == 6
    with pytest.raises(InputError, match="paper-fig4"):
        library.choose("sync-fig1")


@pytest.mark.slow
def test_the_command_prints_published_beside_measured(tmp_path, start):
    process = start("syncloc", "reproduce", "thesis-table5-1", "--quick", "--out", tmp_path)
    printed, progress = process.communicate()
    assert process.returncode == 0, progress
    assert "published" in printed and "4 anchors within 35 m (agents)" in printed
    assert (tmp_path / "thesis-table5-1.png").exists()

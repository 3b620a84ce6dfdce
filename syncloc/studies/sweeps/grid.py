"""Which trials a sweep has: scenario keys × algorithms × seeds."""

import hashlib
import itertools
import json
import math
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from coordinator.execute import check_engine
from coordinator.scenarios.files import load_scenario
from coordinator.scenarios.keys import Scenario
from coordinator.validation import check_toml_limits, toml_value
from node.estimators.registry import load, read_sources, use_sources
from protocol.errors import InputError
from syncloc.studies.sweeps.trial import Row, Trial

MAX_CASES, MAX_TRIALS = 10_000, 1_000_000
_OWN_FLAGS = {"run.algorithm": "--algorithm", "run.seed": "--seeds"}


@dataclass(frozen=True)
class Case:
    """One algorithm at one point of the grid, with a trial for each seed."""

    algorithm: str
    point: Row  # the varied keys
    trials: list[Trial]


@dataclass(frozen=True)
class Grid:
    scenario: str
    algorithms: Sequence[str] = ()  # none means the scenario's own
    vary: Mapping[str, Sequence[object]] = field(default_factory=dict)
    overrides: Mapping[str, object] = field(default_factory=dict)
    seeds: int = 1  # counted up from the scenario's own
    engine: str = "simulation"
    details: bool = False

    def cases(self) -> list[Case]:
        self._check()
        names = self.algorithms or [load_scenario(self.scenario, self.overrides).run.algorithm]
        sources = {name: read_sources(name) for name in names}
        for files in sources.values():
            use_sources(files)
        all_options = {option for name in names for option in load(name).options}
        points = [
            dict(zip(self.vary, values, strict=True))
            for values in itertools.product(*self.vary.values())
        ]
        cases: dict[str, Case] = {}
        for name in names:
            # An option is for the algorithms that have it. One that none has is refused below.
            other_options = all_options - set(load(name).options)
            own = [self._case(name, sources[name], point, other_options) for point in points]
            _check_runnable(own)
            for case in own:
                cases.setdefault(case.trials[0].id, case)
        return list(cases.values())

    def _case(
        self, algorithm: str, sources: dict[str, bytes], point: Row, other_options: set[str]
    ) -> Case:
        keys = {**self.overrides, **point, "run.algorithm": algorithm}
        scenario = load_scenario(self.scenario, keys)
        if scenario.run.duration_s == math.inf:
            raise InputError(
                "run.duration_s: a trial must end; give one, as in --set run.duration_s=60"
            )
        options = {
            key: value for key, value in scenario.options.items() if key not in other_options
        }
        scenario = scenario.model_copy(update={"options": options})
        unused = {f"options.{key}" for key in other_options}
        point = {key: value for key, value in point.items() if key not in unused}
        fixed = {key: value for key, value in self.overrides.items() if key not in unused}
        labels = {"scenario": scenario.name, "set": fixed or None, "algorithm": algorithm, **point}
        first, work = scenario.run.seed, self._fingerprint(scenario, sources)
        trials = [
            Trial(f"t{work}-{seed}", scenario, seed, self.engine, self.details, labels, sources)
            for seed in range(first, first + self.seeds)
        ]
        return Case(algorithm, point, trials)

    def _fingerprint(self, scenario: Scenario, sources: dict[str, bytes]) -> str:
        """Defaults are left out, so that a key which a later version adds changes nothing."""
        keys = scenario.model_dump(exclude_defaults=True, exclude={"name", "description", "run"})
        run = scenario.run.model_dump(exclude_defaults=True, exclude={"seed", "algorithm"})
        algorithm = scenario.run.algorithm
        work = [keys, run, algorithm, self.engine, self.details]
        digest = hashlib.sha256(json.dumps(work, sort_keys=True).encode())
        for source in sources.values():
            digest.update(source)
        return digest.hexdigest()[:12]

    def _check(self) -> None:
        check_engine(self.engine)
        for key, values in self.vary.items():
            if key in _OWN_FLAGS:
                raise InputError(f"--vary {key}: use {_OWN_FLAGS[key]} for that")
            if key in self.overrides:
                raise InputError(f"--vary {key}: this key is also given one fixed value")
            if "." not in key:
                raise InputError(f"--vary {key}: expected section.key")
            if not values:
                raise InputError(f"--vary {key}: has no values")
        if self.seeds < 1:
            raise InputError(f"--seeds: must be at least 1, not {self.seeds}")
        cases = math.prod(map(len, self.vary.values())) * max(len(self.algorithms), 1)
        if cases > MAX_CASES or cases * self.seeds > MAX_TRIALS:
            raise InputError(
                f"the sweep has {cases:,} cases and {cases * self.seeds:,} trials; "
                f"the limits are {MAX_CASES:,} and {MAX_TRIALS:,}"
            )


def parse_axes(texts: Sequence[str]) -> dict[str, list[object]]:
    """Each text is `section.key=value,value,…`. The values are TOML, or else plain words."""
    axes: dict[str, list[object]] = {}
    for text in texts:
        key, equals, values = (part.strip() for part in text.partition("="))
        if not equals or not key:
            raise InputError(f"--vary {text!r}: expected section.key=value,value,…")
        if key in axes:
            raise InputError(f"--vary {key}: given twice; list all its values at once")
        check_toml_limits(values, f"--vary {key:.40}")
        try:
            axes[key] = tomllib.loads(f"values = [{values}]")["values"]
        except (tomllib.TOMLDecodeError, RecursionError):
            axes[key] = [toml_value(word) for word in values.split(",")]
    return axes


def _check_runnable(cases: list[Case]) -> None:
    """Refuse an algorithm that can run nowhere. Where only some trials fail, they are recorded."""
    errors = []
    for trial in [case.trials[0] for case in cases] + cases[0].trials[1:3]:
        try:
            trial.network()
        except InputError as error:
            errors.append(error)
        else:
            return
    raise errors[0]

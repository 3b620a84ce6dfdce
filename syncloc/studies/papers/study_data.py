"""Run the trials that some studies need, each once, and look their numbers up."""

from collections.abc import Iterable

from protocol.errors import RunError
from syncloc.studies.papers.measures import Estimate, Tables, estimate
from syncloc.studies.papers.study import Library, Quantity, Selector
from syncloc.studies.sweeps.grid import Case
from syncloc.studies.sweeps.machines import Machines
from syncloc.studies.sweeps.store import TRIALS, Store
from syncloc.studies.sweeps.sweep import TrialProgress, complete


class StudyData:
    def __init__(self, library: Library, quick: bool) -> None:
        self._library, self._quick = library, quick
        self._cases: dict[str, list[Case]] = {}
        self.tables: Tables

    def gather(
        self,
        selectors: list[Selector],
        store: Store,
        machines: Machines,
        on_progress: TrialProgress,
    ) -> None:
        """A sweep that runs until another has converged comes second, once its rounds are known."""
        limits = {of: self._library.sweeps[str(of[0])].until for of in selectors}
        first = [until.of if until else of for of, until in limits.items()]
        self._run(first, store, machines, on_progress)
        if any(limits.values()):
            self._run(first + selectors, store, machines, on_progress)

    def select(self, selectors: Iterable[Selector]) -> list[Case]:
        return [case for of in selectors for case in self._matches(of)]

    def label(self, of: Selector, case: Case) -> str:
        pattern = self._library.sweeps[str(of[0])].label
        return pattern.format(*case.point.values(), algorithm=case.algorithm)

    def estimate(self, *quantities: Quantity) -> Estimate:
        parts = []
        for quantity in quantities:
            (case,) = self._matches(quantity.of)
            parts.append((quantity, self.tables.samples(case, quantity)))
        return estimate(*parts)

    def _run(
        self,
        selectors: list[Selector],
        store: Store,
        machines: Machines,
        on_progress: TrialProgress,
    ) -> None:
        trials = [trial for case in self.select(selectors) for trial in case.trials]
        complete(store, trials, machines, on_progress)
        ids = {trial.id for trial in trials}
        self.tables = Tables(store, ids)
        # A figure from only the trials that worked would flatter the algorithm.
        if failed := sorted(id_ for id_ in ids if store.errors[id_]):
            raise RunError(
                f"{len(failed):,} trials failed, such as {failed[0]}: {store.errors[failed[0]]}; "
                f"delete their lines from {store.path(TRIALS)} to try them again"
            )

    def _matches(self, of: Selector) -> list[Case]:
        name, wanted = str(of[0]), of[1:]
        if name not in self._cases:
            until = self._library.sweeps[name].until
            rounds = max(int(self.estimate(until).value), 1) if until else None
            self._cases[name] = self._library.grid(name, self._quick, rounds).cases()
        return [
            case
            for case in self._cases[name]
            if (case.algorithm, *case.point.values())[: len(wanted)] == wanted
        ]

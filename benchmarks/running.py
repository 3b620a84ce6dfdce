"""How the statistical benchmarks run: their worker processes, and the seeds that are asked for."""

import multiprocessing
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

FIRST_SEED = 1001  # constants are chosen on seeds below 1,000


def workers() -> ProcessPoolExecutor:
    """One for each core. They are spawned, so that none inherits this process's memory."""
    return ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))


def seeds_from(arguments: Sequence[str]) -> range:
    """Reads `[FIRST_SEED [NETWORKS]]`."""
    first = int(arguments[0]) if arguments else FIRST_SEED
    count = int(arguments[1]) if len(arguments) > 1 else 30
    return range(first, first + count)

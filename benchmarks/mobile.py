"""The default beside `spawn` on moving agents: the share that is off by 1 m after 20 time steps.

python -m benchmarks.mobile
"""

from functools import partial

import numpy as np

import syncloc
from benchmarks.running import workers
from benchmarks.targets import Targets

SEEDS = range(1, 5)


def outage(algorithm: str, seed: int) -> float:
    result = syncloc.run("floor100-mobile", algorithm=algorithm, seed=seed, engine="simulation")
    assert result.score and result.score.outage_1m is not None
    return result.score.outage_1m


def main() -> None:
    targets = Targets(f"{len(SEEDS)} networks of floor100-mobile")
    with workers() as pool:
        ours, theirs = (
            float(np.mean(list(pool.map(partial(outage, name), SEEDS))))
            for name in ("multimode", "spawn")
        )
    targets.at_most("share off by 1 m at step 20, against spawn's", ours, theirs)
    targets.finish()


if __name__ == "__main__":
    main()

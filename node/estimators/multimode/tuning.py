"""Every tunable of `multimode`. The model's own constants are in `node/model/`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # Search. A cost is a negative log probability.
    search_links: int = 8  # the best-known neighbours, from which candidate places are made
    subsets: int = 8  # of those neighbours; each gives two candidates
    rough_inflation: float = 4.0  # of the variances, while a candidate rests on the fewest links
    refined_candidates: int = 5  # that take steps against all links, a mirror image among them
    plausible_cost: float = 7.0  # a mode is kept within this of the best: odds of 1 in 1,000
    mode_sigmas: float = 1.2  # two places this far apart are two modes,
    mode_share: float = 0.03  # if they also are by this share of a link's length
    bound_sigmas: float = 3.0  # the furthest that an estimate is taken to be off
    ring_share: float = 0.4  # a mode as wide as this share of a link is still a ring
    curvature: float = 0.25  # in sigmas: how far a range may bend across a mode that is sent,
    most_curvature: float = 2.0  # and how far once a stuck node has waited for a narrower one
    spare_links: int = 3  # beyond its unknowns, from which a node is well connected
    excess_outliers: float = 0.25  # this much more than the usual share renews its search

    # Steps
    samples: int = 8  # simulated errors that each node carries
    sample_inflation: float = 1.4  # of their covariance: so few have the tails of Student's t
    step: float = 2 / 3  # of the way to the local optimum: the most that is stable with momentum
    momentum_lead: int = 2  # in steps: with none, a short refinement ends before it gains speed
    settled_variance: float = 2.0  # of a link's two ends, over its own, up to which it counts fully

    # Broadcasts
    least_rounds: int = 5  # of refinement, after a node's evidence has changed
    most_rounds: int = 230
    rounds_per_shared: float = 40.0  # times (the variance that neighbours share ÷ a link's)²
    rounds_per_outliers: float = 500.0  # times (the share of outliers)²
    drift_sigmas: float = 4.0  # a node goes on while it is this far from the mean of its path
    news_ratio: float = 2.0  # a sigma or the links' variance that changes by this factor is news
    late_reshapes: int = 3  # messages about a belief's shape alone, once refinement has ended

    # Learning the links' errors
    tolerated_outliers: float = 0.1  # up to this share, the stated noise may stand
    pooling: float = 0.7  # the weight of the neighbours' residuals, for each hop

    # Local maps
    wait_rounds: int = 2  # in which news should come from a neighbour, if there is any
    map_rounds: int = 8  # without news of one map before a node seeds another
    control_points: int = 6  # that each node keeps
    map_drift: float = 3.0  # a map's error over one link's length, in that link's sigmas
    rotation_sigma_rad: float = 0.15  # a map whose rotation is less certain is not aligned

    # Clocks
    clock_news_sigmas: float = 0.3  # a clock that moves by more is broadcast,
    clock_news_ratio: float = 3.0  # and so is one whose variance falls by this factor
    clock_outlier_sigmas: float = 8.0  # or median deviations: such a neighbour is ignored
    clock_shared: float = 0.5  # the part of its neighbours' variance that no mean removes


TUNING = Tuning()

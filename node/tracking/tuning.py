"""Every tunable of the tracker. The model's own constants are in `node/model/`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The filter
    samples: int = 8  # simulated errors that each node carries
    own_share: float = 0.05  # of the filter's own covariance, which is added to theirs
    peer_correlation: float = 0.35  # assumed between the errors of a node's moving neighbours
    passes: int = 3  # of an update, where agents of one batch range to each other
    reweightings: int = 2  # the most, in one update
    weight_tolerance: float = 0.3  # reweighting ends when no weight changes by this share
    outlying_sigmas: float = 6.0  # an innovation beyond this counts as set aside

    # Measurement noise
    first_sigma_m: float = 0.3  # before anything is learnt
    first_sigma_share: float = 1e-4  # of the site's size, which is used if that is more
    least_biased_sigma_m: float = 0.05  # of links that have offsets
    noise_learning_rate: float = 1.5  # of a damped Newton step on the variance's logarithm
    # The next four are numbers of measurements.
    first_count: float = 2.0  # that the first sigma counts as
    inherited_count: float = 20.0  # that the others' noise counts as, for a node that joins
    outlier_prior_count: float = 20.0  # that the least share of outliers counts as
    noise_memory: float = 200.0  # that a node's noise and its share of outliers rest on

    # Blocked links
    nlos_gain: float = 20.0  # the variance is this × the share of outliers × the excess²
    nlos_memory: float = 3.0  # measurements that a link's excess rests on
    nlos_forget_s: float = 30.0  # of silence, after which the excess is forgotten

    # Process noise. A density is that of a rate's random walk, in m²/s³.
    lag_fade: float = 0.7  # for each step, of the sum of corrections that shows a lag
    lag_target: float = 0.7  # of the simulated lag: real accelerations last, unlike the model's
    density_learning_rate: float = 0.015  # of a density's logarithm

    # Motion
    motion_density: float = 0.2  # at first, and when a node starts to move
    motion_density_limits: tuple[float, float] = (0.02, 1000.0)
    vertical_share: float = 0.2  # of the horizontal density
    start_m_per_s: float = 2.0  # the sigma of a new track's velocity, for each m/s of its speed
    guess_walk_m2_per_s: float = 0.3  # the random walk of a guess, which has no velocity

    # Standing still
    significant_speed: float = 3.0  # a velocity's squared Mahalanobis length
    still_after_s: float = 2.0  # without a significant speed
    creeping_m_per_s: float = 0.04  # a speed that must have had time to show in the position
    still_sigma_m_per_s: float = 0.6  # a node whose velocity is less well known is never still
    still_memory_s: float = 3.0  # over which a still node averages
    moving_lag: float = 7.0  # the squared lag, over the simulated one, that ends standing still
    silent_s: float = 1.0  # without measurements, after which a still node may have moved
    resumed_sigma_m_per_s: float = 0.5  # of the velocity of a node that has stopped being still
    unnoticed_s: float = 0.3  # for which it has been moving by then

    # Clocks
    drift_ppm: float = 0.01  # of a skew after one second, at first
    drift_limits_ppm: tuple[float, float] = (1e-4, 10.0)
    clock_start_sigmas: float = 30.0  # a new clock's sigma, in units of a packet's noise
    patience_fade: float = 0.995  # for each step, of how long a clock waits for its parent
    clock_misses: int = 3  # steps in a row in which most packets miss, before a clock restarts

    # Search
    search_memory_s: float = 3.0  # for which a measurement is remembered
    least_m_per_s: float = 1.0  # the least speed at which its noise grows meanwhile
    range_rate_s: float = 0.2  # over which ranges show a higher speed
    rough_share: float = 0.01  # of TDoA's values: their noise in a first, rough search
    prior_margin_m: float = 0.5  # a sigma that is added to a track, as the search's prior
    prior_inflation: float = 4.0  # a factor on that track's covariance, and on the neighbours'
    eager_searches: int = 20  # a node that is not located searches in so many steps in a row
    search_interval_s: float = 1.0  # between later searches
    ceiling_m: float = 30.0  # the most that anchors hang above a tag

    # Track management. A track's misfit is the share of its measurements that are outlying.
    misfit_memory: float = 12.0  # measurements that the misfit rests on
    doubtful_misfit: float = 0.3  # from here on a track is no longer the search's prior
    withheld_misfit: float = 0.5  # from here on it is not reported or broadcast
    replaced_misfit: float = 0.75  # beyond this, one search is enough to replace it
    fresh_s: float = 0.5  # the mean age of measurements that may start a track
    widest_m: float = 2.0  # a track within this is never given up as a ring


TUNING = Tuning()

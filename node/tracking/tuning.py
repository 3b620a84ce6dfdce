"""Every tunable of the tracker. The model's own constants are in `node/model/`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The filter
    samples: int = 8  # simulated errors that each node carries
    allowance: float = 1.0  # on their covariance, since so few have the tails of Student's t
    own_share: float = 0.05  # of the filter's own covariance, which is added to that
    shared: float = 0.35  # a neighbour's variance counts this many times for each moving neighbour
    passes: int = 3  # of an update, where agents of one batch range to each other
    reweightings: int = 2
    outlying_sigmas: float = 6.0  # from here on a measurement counts as set aside

    # Noise
    first_sigma_m: float = 0.3  # or, if that is more,
    first_share: float = 1e-4  # this share of the site's size
    inherited_votes: float = 20.0  # that the others' noise counts as, for a node that joins a batch
    least_biased_m: float = 0.05  # the least noise of links that have offsets
    noise_memory: float = 200.0  # measurements that a node's noise and share of outliers rest on
    noise_rate: float = 1.5  # a Newton step on the variance's logarithm, damped
    share_prior: float = 20.0  # measurements that the least share of outliers counts as
    detour: float = 20.0  # times that share: how often a link's lasting excess counts
    detour_memory: float = 3.0  # measurements that this excess rests on
    detour_s: float = 30.0  # of silence, after which it is forgotten

    # Motion. A density is that of a rate's random walk, in m²/s³.
    motion_density: float = 0.2  # at first, and when a node sets off
    motion_densities: tuple[float, float] = (0.02, 1000.0)  # the least and the most
    climbing: float = 0.2  # the vertical density, as a share of that
    start_m_per_s: float = 2.0  # the sigma of a new track's velocity, for each m/s of its speed
    wander_m2_per_s: float = 0.3  # the random walk of a guess, which has no velocity
    lag_fade: float = 0.7  # for each step, of the sum of corrections that shows a lag
    learning_rate: float = 0.015  # of a density's logarithm
    lag_target: float = 0.7  # of the simulated lag: real accelerations last, unlike the model's
    moving: float = 3.0  # a velocity's squared Mahalanobis length from which it is significant
    still_s: float = 2.0  # without a significant speed, after which a node stands still
    creeping_m_per_s: float = 0.04  # a speed that must have had time to show in the position
    still_m_per_s: float = 0.6  # a velocity that is less well known cannot show that
    setting_off: float = 7.0  # the squared lag, over the simulated one, that ends standing still
    still_memory_s: float = 3.0  # over which a still node averages
    silent_s: float = 1.0  # without measurements, after which it may have moved

    # Clocks
    drift_ppm: float = 0.01  # of a skew after one second: at first,
    drifts_ppm: tuple[float, float] = (1e-4, 10.0)  # the least and the most
    patience_fade: float = 0.995  # for each step, of how long a clock waits for its parent
    strikes: int = 3  # steps in a row in which a clock misses most packets, before it starts anew

    # Search
    memory_s: float = 3.0  # a measurement is remembered this long,
    least_m_per_s: float = 1.0  # and its noise grows with the node's speed: at least this,
    rate_s: float = 0.2  # and else what its ranges show over this time
    rough_share: float = 0.01  # of TDoA's values: their noise in a first, rough search
    fresh_s: float = 0.5  # the mean age of measurements that may start a track
    leeway_m: float = 0.5  # a track is the search's prior, widened by this
    widening: float = 4.0  # and by this on its covariance, as are the neighbours'
    astray: float = 0.3  # the share of outlying measurements from which a track is in doubt
    misfit_memory: float = 12.0  # measurements that this share rests on
    eager_searches: int = 20  # one in each step, while a node is not located; then
    search_s: float = 1.0  # one in this time
    ceiling_m: float = 30.0  # the most that anchors hang above a tag
    widest_m: float = 2.0  # a track within this is never given up as a ring


TUNING = Tuning()

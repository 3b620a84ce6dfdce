"""Reduce each link's raw rows to a range and a relation between its two clocks.

On clean rows this is least squares. Outliers are left out. Where a clock drifts or steps, the range
comes from packets that are close in time, and the relation from those after the last step. Where
packets wait in queues, the relation comes from the quickest, and there is no range.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from node.links.packets import Lines, Noise, Packets
from node.links.queueing import Floors, fit_floors
from node.links.screening import LEAST_STEP_S, WINDOW, in_order, screen, since_last
from node.links.statistics import (
    GATE_SIGMAS,
    LEAST_SHARE,
    inliers,
    median,
    ratio,
    total,
    variance_factor,
)
from node.links.triples import TripleFit, fit_triples
from node.settings import Settings
from protocol.arrays import Bools, Floats, Records
from protocol.instants import LIGHT_M_PER_S
from protocol.records import is_stamped

# Guesses at the noise, which a link's own rows soon outweigh.
DEFAULT_SIGMA_M = 0.1
QUEUED_SIGMA_S = 5e-6
LEAST_FREEDOM = 2  # with fewer spare rows, the guess still rules
LEAST_MISFIT_M = 0.15  # real radios are off by less than this for many harmless reasons
MAX_ANTENNA_DELAY_M = 5e3  # 17 µs: more than a Wi-Fi radio's turnaround
LONGEST_FLIGHT_M = 1e5
RATE_MISMATCH = 1e-6  # more than a radio's stamps can bias the slope within an exchange
MISMATCH_SIGMAS = 6  # two slopes must differ by so many sigmas besides
# Unequal delays out and back cannot be observed, and shift an offset by at most half the round
# trip. That bound is taken as this many sigmas.
ASYMMETRY_SIGMAS = 3.0


@dataclass(frozen=True)
class LinkFit:
    """Arrays of shape (E,). What a link cannot tell has the value 0 and an infinite variance."""

    # From ranges, or from packets in both directions.
    range_m: Floats
    range_variance_m2: Floats
    # From packets in both directions: this end's clock minus the peer's, at `at_s`.
    offset_s: Floats
    offset_variance_s2: Floats
    # The slope of that difference against this end's clock, from two or more packets one way.
    rate: Floats
    rate_variance: Floats
    at_s: Floats  # the middle of the link's packets, on this end's clock
    # From packets in one direction only: range + direction × c × (the difference at `at_s`).
    pseudorange_m: Floats
    pseudorange_variance_m2: Floats
    direction: Floats  # +1 if this end received them, −1 if it sent them, else 0
    outliers: Floats  # how many rows were left out as such
    assumed: Floats  # 1 where the noise is neither stated nor shown by repeats, so only a guess


def fit_links(links: int, heard: Records, told: Records, settings: Settings) -> LinkFit:
    if is_stamped(heard):
        return _fit_packets(Packets.of(links, heard, told), settings)
    return _fit_ranges(links, heard, told, settings.sigma_m)


def _fit_ranges(links: int, heard: Records, told: Records, common_m: float | None) -> LinkFit:
    """The weighted mean of the inliers. `common_m` is the sigma of rows that state none."""
    link = np.concatenate([heard["link"], told["link"]], dtype=np.int64)
    range_m = np.concatenate([heard["range_m"], told["range_m"]], dtype=np.float64)
    sigma_m = np.concatenate([heard["sigma_m"], told["sigma_m"]], dtype=np.float64)
    way = 2 * link + (np.arange(len(link)) >= len(heard))

    def summed(values: Floats | Bools) -> Floats:
        """Each direction first, so that both ends add in the same order."""
        halves = total(2 * links, way, values)
        return halves[0::2] + halves[1::2]

    known = (sigma_m > 0) | (common_m is not None)
    sigma_m = np.where(sigma_m > 0, sigma_m, common_m or DEFAULT_SIGMA_M)
    kept = np.ones(len(link), bool)
    if (many := np.bincount(link, minlength=links)[link] > 2).any():
        least_m = np.where(known, sigma_m, LEAST_SHARE * sigma_m)
        kept[many] = inliers(links, link[many], range_m[many], least_m[many], known[many])
    weight = kept / sigma_m**2
    precision = summed(weight)
    mean_m = ratio(summed(weight * range_m), precision, 0.0)
    chi2 = summed(weight * (range_m - mean_m[link]) ** 2)
    freedom, stated = summed(kept) - 1, summed(~known) == 0
    factor = variance_factor(chi2, freedom, stated)
    assumed = (~stated & (freedom < LEAST_FREEDOM)).astype(float)
    zero, infinite = np.zeros(links), np.full(links, np.inf)
    return LinkFit(
        range_m=mean_m,
        range_variance_m2=ratio(factor, precision, np.inf),
        offset_s=zero,
        offset_variance_s2=infinite,
        rate=zero,
        rate_variance=infinite,
        at_s=zero,
        pseudorange_m=zero,
        pseudorange_variance_m2=infinite,
        direction=zero,
        outliers=summed(~kept),
        assumed=assumed,
    )


def _fit_packets(packets: Packets, settings: Settings) -> LinkFit:
    """Least squares, and then a slower, robust fit of the links that may need it."""
    guess_s = QUEUED_SIGMA_S if settings.queued else DEFAULT_SIGMA_M / LIGHT_M_PER_S
    known = settings.sigma_m is not None
    noise = Noise(settings.sigma_m / LIGHT_M_PER_S if settings.sigma_m else guess_s, known)
    lines = Lines(packets, settings.skew_sigma > 0)
    fit = _from_lines(lines, noise, settings.skew_sigma)
    suspect = packets.count >= WINDOW
    if settings.queued:
        fit = _with_asymmetry(fit, fit.range_m / LIGHT_M_PER_S)
    elif known:
        far = np.abs(lines.residual_s) > (GATE_SIGMAS - 1) * noise.sigma_s
        suspect &= packets.sum_by_link(far) > 0
    if not suspect.any():
        return fit
    ordered = in_order(packets[suspect[packets.link]])
    refit = _fit_queued if settings.queued else _fit_robustly_or_by_floors
    return _where(suspect, refit(ordered, noise, settings.skew_sigma), fit)


def _where(chosen: Bools, fit: LinkFit, otherwise: LinkFit) -> LinkFit:
    names = [field.name for field in fields(LinkFit)]
    return LinkFit(*(np.where(chosen, getattr(fit, it), getattr(otherwise, it)) for it in names))


def _fit_robustly_or_by_floors(packets: Packets, noise: Noise, skew_sigma: float) -> LinkFit:
    """Links that turn out to queue are fitted by their floors."""
    fit = _fit_robustly(packets, noise, skew_sigma)
    # No path through the air scatters the packets by this much, or takes this long.
    packet_s = np.sqrt(fit.range_variance_m2 * np.maximum(packets.count, 1)) / LIGHT_M_PER_S
    jittery = np.isfinite(packet_s) & (packet_s > max(LEAST_STEP_S, 2 * noise.sigma_s))
    suspect = jittery | (fit.range_m > LONGEST_FLIGHT_M)
    if not suspect.any():
        return fit
    floors = fit_floors(packets[suspect[packets.link]], skew_sigma > 0, noise)
    return _where(suspect & floors.asymmetric(), _from_floors(floors, noise), fit)


def _fit_queued(packets: Packets, noise: Noise, skew_sigma: float) -> LinkFit:
    """The jitter of a host's stamps spreads the floors, so the quickest packets are averaged."""
    floors = fit_floors(packets, skew_sigma > 0, noise)
    lines = Lines(floors.quickest(), skew_sigma > 0)
    fit = _from_lines(lines, noise, skew_sigma)
    # If those waited longer in one direction, the floors disagree.
    floors_s = floors.difference_s + floors.slope * (lines.at_s.mean(axis=0) - floors.at_s)
    fit = replace(fit, offset_variance_s2=fit.offset_variance_s2 + (fit.offset_s - floors_s) ** 2)
    return _with_asymmetry(fit, floors.quickest_exchange_s / 2)


def _from_floors(floors: Floors, noise: Noise) -> LinkFit:
    both, lag_s = floors.both, floors.difference_s
    # A few packets may agree by chance, so the delay itself is a guess at how much they wait.
    guess_s = np.maximum(floors.quickest_exchange_s / 2, noise.sigma_s)
    floor_s2 = floors.edge_s() ** 2 + (guess_s / np.maximum(floors.count, 1)) ** 2
    # Floors that cross show that the clocks wander from any straight line.
    wander_s = np.maximum(-floors.round_trip_s, 0)
    slope_precision = np.sum(floors.time_variance_s2 / (floor_s2 + wander_s**2), axis=0)
    direction = np.sign(floors.count[0]) - np.sign(floors.count[1])
    one_way_s2 = np.where(direction > 0, floor_s2[0], floor_s2[1])
    zero = np.zeros(len(both))
    fit = LinkFit(
        range_m=floors.round_trip_s / 2 * LIGHT_M_PER_S,
        range_variance_m2=np.full(len(both), np.inf),  # even the quickest packet waited in hosts
        offset_s=np.where(both, lag_s, 0.0),
        offset_variance_s2=np.where(both, floor_s2.sum(axis=0) / 4 + wander_s**2, np.inf),
        rate=_on_own_clock(floors.slope),
        rate_variance=ratio(1.0, slope_precision, np.inf),
        at_s=floors.at_s + lag_s / 2,
        pseudorange_m=direction * lag_s * LIGHT_M_PER_S,
        pseudorange_variance_m2=np.where(direction != 0, one_way_s2 * LIGHT_M_PER_S**2, np.inf),
        direction=direction,
        outliers=zero,
        assumed=zero,
    )
    return _with_asymmetry(fit, floors.quickest_exchange_s / 2)


def _with_asymmetry(fit: LinkFit, delay_s: Floats) -> LinkFit:
    sigma_s = delay_s / ASYMMETRY_SIGMAS
    return replace(fit, offset_variance_s2=fit.offset_variance_s2 + sigma_s**2)


def _fit_robustly(packets: Packets, noise: Noise, skew_sigma: float) -> LinkFit:
    """Least squares on the inliers since the last clock step, checked against triples."""
    skewed = skew_sigma > 0
    screened = screen(packets, skewed, noise)
    steps, good = screened.step_s > 0, ~screened.outlier
    latest = since_last(packets, steps)
    used = packets[good & latest]
    # The lines see what a running median cannot: several outliers side by side.
    residual_s = Lines(used, skewed).residual_s
    residual_s -= median(2 * used.links, used.way, residual_s)[used.way]
    near = inliers(used.links, used.link, residual_s, noise.least_s, noise.known)
    good[good & latest] = near
    lines = Lines(used[near], skewed)
    fit = _from_lines(lines, noise, skew_sigma)
    steps_so_far = np.cumsum(steps, dtype=np.int64)
    triples = fit_triples(packets[good], steps_so_far[good], latest[good], noise)

    # Wander does not average out, so such a link's packets count as one.
    has_triples = np.isfinite(triples.delay_variance_s2)
    wanders = has_triples & _residuals_exceed_noise(lines, triples, noise)
    inflation = np.where(wanders, lines.count.sum(axis=0), 1.0)
    # If whole wraps of a counter went unseen between exchanges, only the slope within them holds.
    mismatch = np.abs(triples.slope - lines.slope) * skewed
    aliased = mismatch > RATE_MISMATCH + MISMATCH_SIGMAS * np.sqrt(triples.slope_variance)
    aliased &= mismatch > MISMATCH_SIGMAS * np.sqrt(fit.rate_variance)
    aliasing_s2 = aliased * mismatch**2 * lines.spread_s2
    stepped = packets.sum_by_link(steps) > 0
    use_triples = wanders | aliased | (has_triples & stepped)
    return replace(
        fit,
        range_m=np.where(use_triples, triples.delay_s * LIGHT_M_PER_S, fit.range_m),
        range_variance_m2=np.where(
            use_triples, triples.delay_variance_s2 * LIGHT_M_PER_S**2, fit.range_variance_m2
        ),
        offset_variance_s2=fit.offset_variance_s2 * inflation + aliasing_s2,
        rate=np.where(aliased, _on_own_clock(triples.slope), fit.rate),
        rate_variance=np.where(aliased, triples.slope_variance, fit.rate_variance * inflation),
        outliers=packets.sum_by_link(~good) + use_triples * triples.outliers,
    )


def _residuals_exceed_noise(lines: Lines, triples: TripleFit, noise: Noise) -> Bools:
    """Residuals far above the noise that the triples show are the clocks' wander."""
    freedom = np.maximum(lines.freedom, 1)
    margin = 1.3 + 4 / np.sqrt(freedom)  # on the sigma; wide where few packets estimate it
    limit_s2 = np.maximum(triples.noise_s2, noise.least_s**2) * margin**2
    exceeds: Bools = lines.squares_s2 / freedom > limit_s2
    return exceeds


def _from_lines(lines: Lines, noise: Noise, skew_sigma: float) -> LinkFit:
    count, both = lines.count, lines.both
    direction = np.sign(count[0]) - np.sign(count[1])
    packet_s2 = noise.variance_s2(lines.squares_s2, lines.freedom)
    rate_variance = ratio(packet_s2, lines.spread_s2, np.inf)
    # Inward: lag = difference + delay. Outward: lag = difference − delay. So their sum is twice
    # the difference, and on a one-way link it is that way's lag.
    lag_s = np.add(*lines.lag_s)
    mean_s2 = packet_s2 * np.add(*(1 / np.maximum(count, 1))) / 4
    one_way_s2 = packet_s2 / np.maximum(np.add(*count), 1)
    # delay = (inward − outward − slope × gap) / 2, as the two ways' mean times differ by a gap.
    gap_s = lines.at_s[0] - lines.at_s[1]
    delay_s = (lines.lag_s[0] - lines.lag_s[1] - lines.slope * gap_s) / 2
    unknown_rate_s2 = np.minimum(rate_variance, 2 * skew_sigma**2) * gap_s**2 / 4
    return LinkFit(
        range_m=np.where(both, delay_s * LIGHT_M_PER_S, 0.0),
        range_variance_m2=np.where(both, (mean_s2 + unknown_rate_s2) * LIGHT_M_PER_S**2, np.inf),
        offset_s=np.where(both, lag_s / 2, 0.0),
        offset_variance_s2=np.where(both, mean_s2, np.inf),
        rate=_on_own_clock(lines.slope),
        rate_variance=rate_variance,
        at_s=(np.add(*lines.at_s) + lag_s / 2) / np.where(both, 2, 1),
        pseudorange_m=direction * lag_s * LIGHT_M_PER_S,
        pseudorange_variance_m2=np.where(direction != 0, one_way_s2 * LIGHT_M_PER_S**2, np.inf),
        direction=direction,
        outliers=np.zeros(len(both)),
        assumed=((lines.freedom < LEAST_FREEDOM) & (not noise.known)).astype(float),
    )


def _on_own_clock(slope: Floats) -> Floats:
    """This end's clock is the mean of the two plus half their difference."""
    return slope / np.maximum(1 + slope / 2, 0.5)

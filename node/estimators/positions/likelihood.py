"""What each link's range says of its length: SPAWN (42) to (46)."""

from dataclasses import dataclass

import numpy as np

from node.channel import uwb
from node.channel.walls import crosses
from node.links.measured import Links
from node.settings import Option, Settings
from protocol.arrays import Bools, Floats
from protocol.errors import InputError

LIKELIHOODS = ("mixture", "map", "detector")
OPTIONS: dict[str, Option] = {"likelihood": "mixture"}


@dataclass(frozen=True)
class Rings:
    """Each of E links' likelihood, as a sum of R Gaussians in the distance. Arrays are (E, R)."""

    weight: Floats  # all 0 for a link without a range
    radius_m: Floats
    variance_m2: Floats
    blocked: Bools  # (R,) the rings that hold for a blocked path
    walls_m: Floats | None  # where there is a map, it picks the clear rings or the blocked ones

    def allowed(self, blocked: Bools, start_m: Floats, end_m: Floats) -> Bools | bool:
        """SPAWN (46): whether rings of the kind `blocked` hold for the paths between these ends."""
        if self.walls_m is None:
            return True
        agrees: Bools = crosses(self.walls_m, start_m, end_m) == blocked
        return agrees


def rings_of(links: Links) -> Rings:
    settings, fit = links.settings, links.fit
    measured = np.isfinite(fit.range_variance_m2)[:, None]
    variance_m2 = np.where(measured, fit.range_variance_m2[:, None], 1.0)

    def under(name: str) -> uwb.Mixture:
        if name == uwb.GAUSSIAN:
            return uwb.Mixture(measured * 1.0, fit.range_m[:, None], variance_m2)
        weight, radius_m, single_m2 = uwb.model(name).distances(fit.range_m)
        # The link's range may be the mean of several measurements.
        averaging = variance_m2 / settings.sigma_m**2 if settings.sigma_m else 1.0
        return uwb.Mixture(measured * weight, radius_m, single_m2 * averaging)

    clear = under(settings.ranging_model)
    if settings.nlos_model is None:
        return Rings(*clear, np.zeros(clear.weight.shape[1], bool), None)
    weight, radius_m, variance_m2 = map(
        np.hstack, zip(clear, under(settings.nlos_model), strict=True)
    )
    blocked = np.arange(weight.shape[1]) >= clear.weight.shape[1]
    likelihood = settings.options["likelihood"]
    if likelihood == "map":
        return Rings(weight, radius_m, variance_m2, blocked, np.reshape(settings.walls_m, (-1, 4)))
    # (44) with a detector that makes no mistakes, or (45)
    share = links.blocked[:, None] * 1.0 if likelihood == "detector" else settings.nlos_share
    return Rings(weight * np.where(blocked, share, 1 - share), radius_m, variance_m2, blocked, None)


def check_likelihood(settings: Settings) -> None:
    options = settings.options
    if options["likelihood"] not in LIKELIHOODS:
        raise InputError(
            f"options.likelihood: must be one of {', '.join(LIKELIHOODS)}, "
            f"not {options['likelihood']!r}"
        )
    if not settings.walls_m and options["likelihood"] == "map":
        raise InputError('options.likelihood: "map" needs walls; set channel.walls_m')

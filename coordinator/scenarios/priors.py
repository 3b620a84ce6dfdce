"""What a scenario's nodes are told before they start, in both kinds of run."""

import numpy as np

from coordinator.network import centre_of
from coordinator.scenarios.geometry import Geometry
from coordinator.scenarios.keys import Scenario
from node.channel.uwb import GAUSSIAN
from node.settings import Nodes, Settings
from protocol.arrays import Floats
from protocol.errors import InputError
from protocol.instants import PPM


def survey(scenario: Scenario, geometry: Geometry) -> tuple[Nodes, Floats]:
    """The nodes with the coordinates that they know, and the origin that those count from."""
    surveyed_m = np.where(geometry.anchor[:, None], geometry.position_m[0], np.nan)
    if scenario.network.known_heights:
        surveyed_m[:, 2:] = geometry.position_m[0, :, 2:]
    origin_m = centre_of(surveyed_m)
    return Nodes(np.arange(len(geometry.ids)), surveyed_m - origin_m, geometry.master), origin_m


def settings_of(scenario: Scenario, origin_m: Floats) -> Settings:
    prior, channel = scenario.prior, scenario.channel
    size_m = np.array(scenario.network.size_m)
    if prior.mean_m is not None and len(prior.mean_m) != len(size_m):
        raise InputError(f"prior.mean_m: needs {len(size_m)} coordinates, like network.size_m")
    mean_m = np.zeros_like(origin_m) if prior.mean_m is None else prior.mean_m - origin_m
    area_m = corners_from(origin_m, np.concatenate([np.zeros(2), size_m[:2]]))
    ranging_model, nlos_model = channel.model_names if prior.know_noise else (GAUSSIAN, None)
    know_range = prior.know_range and not scenario.mobility.surveyed_start
    return Settings(
        dimensions=scenario.dimensions,
        prior_mean_m=tuple(mean_m.tolist()),
        prior_sigma_m=prior.sigma_m or float(size_m.max()) / 2,
        sigma_m=channel.typical_sigma_m if prior.know_noise and not scenario.wall else None,
        area_m=tuple(area_m.tolist()) if prior.know_area else None,
        radio_range_m=scenario.network.range_m if know_range else None,
        offset_sigma_s=prior.offset_sigma_s or _implied_offset_sigma_s(scenario),
        skew_sigma=_skew_sigma_ppm(scenario) * PPM,
        queued=scenario.wall,
        one_way=scenario.exchange.kind in ("one-way", "passive"),
        passive=scenario.passive,
        calibrate=prior.calibrate,
        ranging_model=ranging_model,
        nlos_model=nlos_model,
        # How many links the walls block is not known beforehand: SPAWN (45) then takes a half.
        nlos_share=0.5 if channel.walls_m else channel.nlos_share,
        walls_m=tuple(corners_from(origin_m, channel.wall_rows_m).ravel().tolist()),
        seed=scenario.run.seed,
        rounds=scenario.run.rounds,
        options=dict(scenario.options),
    )


def corners_from(origin_m: Floats, corners_m: Floats) -> Floats:
    """Rows of x0, y0, x1, y1, counted from the origin."""
    return corners_m - np.tile(origin_m[:2], 2)


def _skew_sigma_ppm(scenario: Scenario) -> float:
    if scenario.prior.skew_sigma_ppm is not None:
        return scenario.prior.skew_sigma_ppm
    clocks = scenario.clocks
    widest_ppm = max(map(abs, clocks.skew_range_ppm or [0.0]))
    return float(np.hypot(clocks.skew_sigma_ppm, widest_ppm)) + clocks.drift_ppm


def _implied_offset_sigma_s(scenario: Scenario) -> float | None:
    """None where the offsets that were drawn at the start may not be those that a node meets."""
    stepped = any(fault.kind == "clock-step" for fault in scenario.faults)
    drifts_apart = _skew_sigma_ppm(scenario) > 0 and scenario.mobility.steps > 1
    if stepped or drifts_apart or scenario.wall or scenario.continuous:
        return None
    # A uniform draw on ±a has a sigma of a / √3.
    sigma_s: float = scenario.clocks.offset_s / 3**0.5
    return sigma_s or None

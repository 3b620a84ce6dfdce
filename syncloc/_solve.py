"""`syncloc.solve`."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import tomli_w

from coordinator.execute import check_engine, execute
from coordinator.network import Network
from coordinator.result import ProgressHook, Result
from node.estimators.registry import read_sources, use_sources
from protocol.errors import InputError
from protocol.instants import PPM
from syncloc.inputs.recordings.geodetic import LocalFrame
from syncloc.inputs.recordings.options import Options, check_options
from syncloc.inputs.recordings.slow_signal import in_real_time
from syncloc.inputs.replay.network import build_replay, check_fits_frames
from syncloc.inputs.streams.opening import is_stream
from syncloc.inputs.tables.source import Source
from syncloc.outputs.storage.run_folder import store
from syncloc.outputs.storage.survey import NODES_FILE, nodes_text
from syncloc.outputs.storage.writing import check_target


def solve(
    measurements: Source,
    nodes: Source | None = None,
    *,
    algorithm: str | Path | None = None,
    engine: str = "simulation",
    rounds: int | None = None,
    seed: int | None = None,
    sigma: float | None = None,
    link_sigma: float | None = None,
    area: Sequence[float] | None = None,
    offset_sigma: float | None = None,
    skew_sigma: float | None = None,
    tick: str | float | None = None,
    wrap: int | None = None,
    interval: float | None = None,
    speed: float | None = None,
    calibrate: bool = False,
    relative: bool = False,
    truth: Source | None = None,
    columns: Mapping[str, str] | None = None,
    overrides: Mapping[str, object] | None = None,
    out: str | Path | None = None,
    on_progress: ProgressHook | None = None,
) -> Result:
    """Positions and clocks of a static network, from recorded ranges, stamps or TDoA.

    Each table is a path, a mapping of columns, a sequence of dicts or a DataFrame. The options are
    those of `syncloc solve`, in its units: `sigma`, `link_sigma` and `area` in metres,
    `offset_sigma`, `tick` and `interval` in seconds, `skew_sigma` in ppm, and `speed` in m/s.
    `columns` maps our names to the tables', and `overrides` sets the algorithm's "options.KEY".
    With `relative` no anchors are needed, and the result's `frame` tells what fixes the axes.
    """
    options = check_options(
        overrides,
        algorithm=algorithm,
        rounds=rounds,
        seed=seed,
        sigma=sigma,
        link_sigma=link_sigma,
        area=area,
        offset_sigma=offset_sigma,
        skew_sigma=skew_sigma,
        tick=tick,
        wrap=wrap,
        interval=interval,
        speed=speed,
        calibrate=calibrate,
        relative=relative,
        columns=columns,
    )
    check_engine(engine)
    if is_stream(measurements):
        raise InputError("solve needs a whole recording; `syncloc track` reads ports and addresses")
    use_sources(read_sources(options.algorithm))
    if out is not None:
        check_target(Path(out))
    network = build_replay(measurements, nodes, truth, options)
    if engine == "processes":
        check_fits_frames(network)
    result = in_real_time(execute(network, engine, on_progress), options)
    if network.origin_lat_lon:
        result = LocalFrame(*network.origin_lat_lon).located(result)
    if out is not None:
        texts = {"options.toml": _options_text(options, network)}
        if relative:
            texts[NODES_FILE] = nodes_text(network, result)
        result = store(Path(out), result, texts)
    return result


def _options_text(options: Options, network: Network) -> str:
    """With the defaults that the run used in place of those that were not given."""
    settings = network.plan.settings
    keys = options.model_dump(exclude_none=True, exclude={"smooth"})
    keys["options"] = settings.options
    keys["skew_sigma"] = round(settings.skew_sigma / PPM, 9)
    return tomli_w.dumps(keys)

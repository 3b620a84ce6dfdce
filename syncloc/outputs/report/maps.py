"""The map: where nodes are thought to be, how surely, and where they really are."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from protocol.arrays import Bools, Floats
from syncloc.outputs.report.style import AMBER, BLUE, INK, MUTED, PINK, RED, plain_log_ticks
from syncloc.outputs.report.view import View, floats, short

CHI_SQUARE_95 = 5.991  # with two degrees of freedom
CROWD = 400  # nodes; a larger network gets an overview and a close-up
CLOSE_UP = 120
NAMED = 32
MAX_LINKS = 20_000
RASTER_POINTS = 12_000  # more are drawn as pixels, to keep the page small
_STATUSES: dict[str, dict[str, Any]] = {
    "located": {"marker": "o", "color": BLUE, "mec": "white", "mew": 0.5},
    "ambiguous": {"marker": "D", "color": AMBER, "mec": "white", "mew": 0.5},
    "unlocated": {"marker": "s", "color": PINK, "mec": "white", "mew": 0.5},
    "lost": {"marker": "x", "color": RED, "mew": 1.6},
}


def draw_map(axes: Axes, view: View, shown: Bools | None = None, upward: int = 1) -> int:
    """Draw the `shown` nodes, with axis `upward` up. Returns how many lie beyond the frame."""
    shown = np.ones(len(view.agent), bool) if shown is None else shown
    plane, size = [0, upward], 5.5 if shown.sum() <= NAMED else 4.2
    estimate_m, true_m = view.position_m[:, plane], view.true_m[:, plane]
    place_m, agent = places_m(view)[:, plane], shown & view.agent

    def lines(points_m: Floats, label: str | None, **look: Any) -> None:
        """(lines, points, 2) as one path, which draws far faster than many."""
        points_m = points_m[np.isfinite(points_m).all(axis=2).sum(axis=1) > 1]
        if len(points_m):
            path_m = np.pad(points_m, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
            many = path_m.size > 2 * RASTER_POINTS
            axes.plot(*path_m.reshape(-1, 2).T, label=label, rasterized=many, **look)

    def marks(points_m: Floats, label: str, scale: float = 1, **look: Any) -> None:
        points_m = points_m[np.isfinite(points_m).all(axis=1)]
        if len(points_m):
            axes.plot(*points_m.T, ls="", ms=size * scale, label=label, **look)

    linked = view.ends.min(axis=1) >= 0
    linked[linked] = shown[view.ends[linked]].all(axis=1)
    if view.result.tracks:
        tracks_m = _tracks_m(view, agent)
        lines(tracks_m[:, :, 1, plane], "true track", color="#aab4be", lw=1.6)
        lines(tracks_m[:, :, 0, plane], "track", color=BLUE, lw=0.7, zorder=2.2)
    if upward == 1:
        lines(view.walls_m, "wall", color=MUTED, lw=3.5, solid_capstyle="butt", zorder=1.5)
    faint = linked.sum() > 300 or bool(view.result.tracks)
    look = {"color": "#dfe5eb" if faint else "#c9d2db", "lw": 0.5 if faint else 0.7, "zorder": 1}
    lines(place_m[view.ends[linked & ~view.poor][:MAX_LINKS]], "link", **look)
    poor_m = place_m[view.ends[linked & view.poor][:MAX_LINKS]]
    lines(poor_m, "poor link", color=RED, lw=0.8, alpha=0.7)
    sure = agent & np.isin(view.status, ["located", "ambiguous"])
    rings_m = ellipses_m(view.covariance_m2[sure][:, plane][:, :, plane]) + estimate_m[sure, None]
    lines(rings_m, "95% ellipse", color=BLUE, lw=0.7, alpha=0.65)
    lines(np.stack([estimate_m, true_m], axis=1)[agent], None, color=MUTED, lw=0.6)
    other_m = view.other_m[:, plane]
    lines(np.stack([estimate_m, other_m], axis=1)[agent], None, color=AMBER, lw=0.8, ls=":")
    marks(other_m[agent], "other mode", 0.9, marker="D", color=AMBER, mfc="white")
    marks(place_m[shown & ~view.agent], "anchor", 1.6, marker="^", color=INK, mec="white", zorder=3)
    for status, look in _STATUSES.items():
        chosen = shown & (view.status == status) & (view.agent | (status == "lost"))
        points_m = (place_m if status == "lost" else estimate_m)[chosen]
        marks(points_m, status, 1.4 if status == "lost" else 1, zorder=4, **look)
    marks(true_m[agent], "truth", 1.2, marker="+", color=INK, mew=0.7, zorder=3.5)
    if shown.sum() <= NAMED and upward == 1:
        for k in np.flatnonzero(shown & np.isfinite(place_m).all(axis=1)):
            name, (x_m, y_m) = short(view.result.nodes[k].id, 14), place_m[k]
            axes.annotate(name, (x_m, y_m), (5, 4), textcoords="offset points", size=7.5, zorder=6)

    firm_m = [place_m[shown & ~view.agent], true_m[shown]]
    if view.result.tracks:
        firm_m.append(tracks_m[:, :, 1, plane].reshape(-1, 2))
    if upward == 1:
        firm_m.append(view.walls_m.reshape(-1, 2))
    guesses_m = [estimate_m[agent], other_m[agent]]
    if view.result.tracks:
        guesses_m.append(tracks_m[:, :, 0, plane].reshape(-1, 2))
    low_m, high_m = _frame(axes, np.concatenate(firm_m), np.concatenate(guesses_m), upward)
    _legend(axes)
    return int(((estimate_m < low_m) | (estimate_m > high_m))[agent].any(axis=1).sum())


def draw_overview(axes: Axes, view: View) -> None:
    """A large network as dots, coloured by error or else by the claimed uncertainty."""
    place_m, (value_m, name) = places_m(view)[:, :2], _badness_m(view)
    coloured = value_m > 0
    small: dict[str, Any] = {"ls": "", "rasterized": True}
    size = float(np.clip(260 / np.sqrt(len(place_m)), 1.5, 5))
    if coloured.any():
        low_m, high_m = np.quantile(value_m[coloured], [0.05, 0.999]) * [0.9, 1.1]
        order = np.flatnonzero(coloured)[np.argsort(value_m[coloured])]
        look: dict[str, Any] = {"cmap": "viridis_r", "norm": LogNorm(low_m, high_m), "lw": 0}
        x_m, y_m = place_m[order].T
        dots = axes.scatter(x_m, y_m, size**2, value_m[order], rasterized=True, **look)
        box = axes.get_position()
        axes.set_position((box.x0, box.y0, 0.85 * box.width, box.height))
        beside = axes.inset_axes((1.02, 0.15, 0.03, 0.7))
        bar = axes.figure.colorbar(dots, beside, label=f"{name} (m)")
        plain_log_ticks(bar.ax.yaxis, high_m / low_m)
    else:
        axes.plot(*place_m[view.agent].T, marker=".", ms=size, color=MUTED, label="agent", **small)
    axes.plot(*place_m[~view.agent].T, marker="^", ms=size, mew=0, c=INK, label="anchor", **small)
    for status, look in _STATUSES.items():
        chosen = view.status == status
        if status != "located" and chosen.any() and not (view.clocks_only and status != "lost"):
            axes.plot(*place_m[chosen].T, ms=4, label=status, **look, **small)
    firm_m = np.r_[place_m[~view.agent], view.true_m[:, :2]]
    _frame(axes, firm_m, place_m, 1)
    _legend(axes)


def close_up(view: View) -> Bools:
    """The nodes around the agent that is worst off."""
    place_m = np.where(np.isnan(view.true_m), view.position_m, view.true_m)[:, :2]
    badness_m = np.where(np.isnan(place_m[:, 0]), -2, np.nan_to_num(_badness_m(view)[0], nan=-1))
    distance_m = np.linalg.norm(place_m - place_m[badness_m.argmax()], axis=1)
    return np.isin(np.arange(len(place_m)), np.argsort(distance_m)[:CLOSE_UP])


def places_m(view: View) -> Floats:
    """Estimates, and the truth for nodes that have none."""
    return np.where(np.isnan(view.position_m), view.true_m, view.position_m)


def ellipses_m(covariance_m2: Floats) -> Floats:
    """(N, 2, 2) to the (N, points, 2) outlines that hold 95% of each Gaussian."""
    variance_m2, frame = np.linalg.eigh(np.nan_to_num(covariance_m2))
    angle = np.linspace(0, 2 * np.pi, 33)
    radius_m = np.sqrt(CHI_SQUARE_95 * np.maximum(variance_m2, 0))
    outline_m = np.einsum("nij,nj,jp->npi", frame, radius_m, [np.cos(angle), np.sin(angle)])
    return np.where(np.isnan(covariance_m2[:, :1, :1]), np.nan, outline_m)


def _badness_m(view: View) -> tuple[Floats, str]:
    scored = np.isfinite(view.error_m).any()
    return (view.error_m, "error") if scored else (view.sigma_m, "claimed σ")


def _tracks_m(view: View, chosen: Bools) -> Floats:
    """(agents, steps, estimate or truth, 3)."""
    ids = {view.result.nodes[k].id for k in np.flatnonzero(chosen)}
    tracks = defaultdict(list)
    for at in sorted(view.trails, key=lambda point: point.step):
        if at.id in ids:
            # A running node's first guesses are far off, and it does not claim them.
            shown = at.status == "located" or not view.continuous
            place_m = [at.x, at.y, at.z] if shown else [None] * 3
            tracks[at.id].append([*place_m, at.true_x, at.true_y, at.true_z])
    tracks_m = np.full((len(tracks), max(map(len, tracks.values()), default=0), 2, 3), np.nan)
    for row, track in zip(tracks_m, tracks.values(), strict=True):
        row[: len(track)] = floats(track).reshape(-1, 2, 3)
    return tracks_m


def _frame(axes: Axes, firm_m: Floats, guesses_m: Floats, upward: int) -> tuple[Floats, Floats]:
    """Frame all firm points and most guesses: one runaway must not shrink the rest to a dot."""
    firm_m, guesses_m = (m[np.isfinite(m).all(axis=1)] for m in (firm_m, guesses_m))
    core_m = firm_m
    if len(guesses_m):
        core_m = np.r_[firm_m, np.quantile(guesses_m, [0.1, 0.9], axis=0, method="nearest")]
        near = np.abs(guesses_m - core_m.mean(axis=0)).max(axis=1) <= 1.5 * np.ptp(core_m, 0).max()
        core_m = np.r_[core_m, guesses_m[near]]
    if not len(core_m):
        core_m = np.zeros((1, 2))
    # Metres are equally long on both axes, and the frame fills its box.
    box_in = np.array(axes.bbox.size) / axes.figure.dpi
    middle_m = (core_m.min(axis=0) + core_m.max(axis=0)) / 2
    least_m = max(1.0, 1e-9 * np.abs(middle_m).max())
    half_m = 0.55 * box_in * np.max(np.maximum(np.ptp(core_m, axis=0), least_m) / box_in)
    low_m, high_m = middle_m - half_m, middle_m + half_m
    axes.set(xlim=(low_m[0], high_m[0]), ylim=(low_m[1], high_m[1]))
    axes.set(xlabel="x (m)", ylabel=f"{'xyz'[upward]} (m)")
    axes.locator_params(nbins=4 if np.abs(middle_m).max() > 1e4 else 7)
    axes.grid(False)
    return low_m, high_m


def _legend(axes: Axes) -> None:
    below = -0.42 / (axes.bbox.height / axes.figure.dpi)
    look: dict[str, Any] = {"ncols": 5, "handlelength": 1.2, "columnspacing": 1.1}
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, below), reverse=True, **look)

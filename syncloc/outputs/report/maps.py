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
MAX_DETAILED_NODES = 400  # a larger network gets an overview and a close-up
CLOSE_UP_NODES = 120
MAX_LABELLED_NODES = 32
MANY_LINKS = 300  # more are drawn faintly
MAX_LINKS = 20_000
RASTER_POINTS = 12_000  # more are drawn as pixels, to keep the page small
_STATUSES: dict[str, dict[str, Any]] = {
    "located": {"marker": "o", "color": BLUE, "mec": "white", "mew": 0.5},
    "ambiguous": {"marker": "D", "color": AMBER, "mec": "white", "mew": 0.5},
    "unlocated": {"marker": "s", "color": PINK, "mec": "white", "mew": 0.5},
    "lost": {"marker": "x", "color": RED, "mew": 1.6},
}


def draw_map(axes: Axes, view: View, shown: Bools | None = None, from_side: bool = False) -> int:
    """Draw the `shown` nodes, or all. Returns how many estimates lie beyond the frame."""
    drawing = _Map(
        axes, view, np.ones(len(view.agent), bool) if shown is None else shown, from_side
    )
    drawing.draw_tracks_and_walls()
    drawing.draw_links()
    drawing.draw_uncertainty()
    drawing.draw_nodes()
    beyond = drawing.fit_frame()
    _legend(axes)
    return beyond


class _Map:
    """The shown nodes, projected on x and y, or from the side on x and z."""

    def __init__(self, axes: Axes, view: View, shown: Bools, from_side: bool) -> None:
        self._axes, self._view, self._shown = axes, view, shown
        self._agent = shown & view.agent
        self._anchor = shown & ~view.agent
        self._vertical = "z" if from_side else "y"
        few = shown.sum() <= MAX_LABELLED_NODES
        self._labelled = few and not from_side
        self._marker_size = 5.5 if few else 4.2

        plane = [0, 2] if from_side else [0, 1]
        self._estimate_m = view.position_m[:, plane]
        self._alternative_m = view.alternative_m[:, plane]
        self._true_m = view.true_m[:, plane]
        self._place_m = view.place_m[:, plane]
        self._covariance_m2 = view.covariance_m2[:, plane][:, :, plane]
        self._tracks_m, self._true_tracks_m = _tracks_m(view, self._agent)[..., plane]
        self._walls_m = view.walls_m[:0] if from_side else view.walls_m

    def draw_tracks_and_walls(self) -> None:
        self._lines(self._true_tracks_m, "true track", color="#aab4be", lw=1.6)
        self._lines(self._tracks_m, "track", color=BLUE, lw=0.7, zorder=2.2)
        self._lines(self._walls_m, "wall", color=MUTED, lw=3.5, solid_capstyle="butt", zorder=1.5)

    def draw_links(self) -> None:
        view = self._view
        linked = view.ends.min(axis=1) >= 0
        linked[linked] = self._shown[view.ends[linked]].all(axis=1)
        faint = linked.sum() > MANY_LINKS or bool(view.result.tracks)
        colour, width = ("#dfe5eb", 0.5) if faint else ("#c9d2db", 0.7)
        good_m = self._place_m[view.ends[linked & ~view.poor][:MAX_LINKS]]
        poor_m = self._place_m[view.ends[linked & view.poor][:MAX_LINKS]]
        self._lines(good_m, "link", color=colour, lw=width, zorder=1)
        self._lines(poor_m, "poor link", color=RED, lw=0.8, alpha=0.7)

    def draw_uncertainty(self) -> None:
        """Ellipses, and a line from each estimate to its truth and to its other mode."""
        agent, estimate_m = self._agent, self._estimate_m
        has_fix = agent & np.isin(self._view.status, ["located", "ambiguous"])
        outlines_m = ellipses_m(self._covariance_m2[has_fix]) + estimate_m[has_fix, None]
        self._lines(outlines_m, "95% ellipse", color=BLUE, lw=0.7, alpha=0.65)
        to_truth_m = np.stack([estimate_m, self._true_m], axis=1)[agent]
        self._lines(to_truth_m, None, color=MUTED, lw=0.6)
        to_alternative_m = np.stack([estimate_m, self._alternative_m], axis=1)[agent]
        self._lines(to_alternative_m, None, color=AMBER, lw=0.8, ls=":")
        self._marks(
            self._alternative_m[agent], "other mode", 0.9, marker="D", color=AMBER, mfc="white"
        )

    def draw_nodes(self) -> None:
        view, place_m = self._view, self._place_m
        anchors_m, true_m = place_m[self._anchor], self._true_m[self._agent]
        self._marks(anchors_m, "anchor", 1.6, marker="^", color=INK, mec="white", zorder=3)
        for status, look in _STATUSES.items():
            chosen = self._shown & (view.status == status)
            if status == "lost":
                self._marks(place_m[chosen], status, 1.4, zorder=4, **look)
            else:
                self._marks(self._estimate_m[chosen & view.agent], status, 1, zorder=4, **look)
        self._marks(true_m, "truth", 1.2, marker="+", color=INK, mew=0.7, zorder=3.5)
        if self._labelled:
            for k in np.flatnonzero(self._shown & np.isfinite(place_m).all(axis=1)):
                name, (x_m, y_m) = short(view.result.nodes[k].id, 14), place_m[k]
                self._axes.annotate(
                    name, (x_m, y_m), (5, 4), textcoords="offset points", size=7.5, zorder=6
                )

    def fit_frame(self) -> int:
        """Returns how many estimates lie beyond it."""
        estimate_m = self._estimate_m[self._agent]
        known_m = _joined(
            self._place_m[self._anchor],
            self._true_m[self._shown],
            self._true_tracks_m,
            self._walls_m,
        )
        estimated_m = _joined(estimate_m, self._alternative_m[self._agent], self._tracks_m)
        low_m, high_m = _frame(self._axes, known_m, estimated_m, self._vertical)
        return int(((estimate_m < low_m) | (estimate_m > high_m)).any(axis=1).sum())

    def _lines(self, points_m: Floats, label: str | None, **look: Any) -> None:
        """(lines, points, 2) as one path, which draws far faster than many."""
        points_m = points_m[np.isfinite(points_m).all(axis=2).sum(axis=1) > 1]
        if len(points_m):
            path_m = np.pad(points_m, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
            many = path_m.size > 2 * RASTER_POINTS
            self._axes.plot(*path_m.reshape(-1, 2).T, label=label, rasterized=many, **look)

    def _marks(self, points_m: Floats, label: str, scale: float, **look: Any) -> None:
        points_m = points_m[np.isfinite(points_m).all(axis=1)]
        if len(points_m):
            self._axes.plot(*points_m.T, ls="", ms=self._marker_size * scale, label=label, **look)


def draw_overview(axes: Axes, view: View) -> None:
    """A large network as dots, coloured by error or else by the claimed uncertainty."""
    place_m = view.place_m[:, :2]
    value_m, name = _error_or_sigma_m(view)
    small: dict[str, Any] = {"ls": "", "rasterized": True}
    size = float(np.clip(260 / np.sqrt(len(place_m)), 1.5, 5))
    if (value_m > 0).any():
        _colour_dots(axes, place_m[value_m > 0], value_m[value_m > 0], size, f"{name} (m)")
    else:
        axes.plot(*place_m[view.agent].T, marker=".", ms=size, color=MUTED, label="agent", **small)
    axes.plot(*place_m[~view.agent].T, marker="^", ms=size, mew=0, c=INK, label="anchor", **small)
    for status, look in _STATUSES.items():
        chosen = view.status == status
        marked = status == "lost" or (status != "located" and not view.clocks_only)
        if marked and chosen.any():
            axes.plot(*place_m[chosen].T, ms=4, label=status, **look, **small)
    _frame(axes, _joined(place_m[~view.agent], view.true_m[:, :2]), place_m, "y")
    _legend(axes)


def _colour_dots(axes: Axes, place_m: Floats, value_m: Floats, size: float, label: str) -> None:
    """The largest values lie on top, and a colour bar stands beside the map."""
    low_m, high_m = np.quantile(value_m, [0.05, 0.999]) * [0.9, 1.1]
    order = np.argsort(value_m)
    look: dict[str, Any] = {"cmap": "viridis_r", "norm": LogNorm(low_m, high_m), "lw": 0}
    x_m, y_m = place_m[order].T
    dots = axes.scatter(x_m, y_m, size**2, value_m[order], rasterized=True, **look)
    box = axes.get_position()
    axes.set_position((box.x0, box.y0, 0.85 * box.width, box.height))
    bar = axes.figure.colorbar(dots, axes.inset_axes((1.02, 0.15, 0.03, 0.7)), label=label)
    plain_log_ticks(bar.ax.yaxis, high_m / low_m)


def close_up(view: View) -> Bools:
    """The nodes around the agent that is worst off."""
    place_m = np.where(np.isnan(view.true_m), view.position_m, view.true_m)[:, :2]
    value_m, _ = _error_or_sigma_m(view)
    # Nodes without a value rank below all others, and those without a place last.
    worst = np.where(np.isnan(place_m[:, 0]), -2, np.nan_to_num(value_m, nan=-1)).argmax()
    distance_m = np.linalg.norm(place_m - place_m[worst], axis=1)
    return np.isin(np.arange(len(place_m)), np.argsort(distance_m)[:CLOSE_UP_NODES])


def ellipses_m(covariance_m2: Floats) -> Floats:
    """(N, 2, 2) to the (N, points, 2) outlines that hold 95% of each Gaussian."""
    variance_m2, directions = np.linalg.eigh(np.nan_to_num(covariance_m2))
    angle = np.linspace(0, 2 * np.pi, 33)
    radius_m = np.sqrt(CHI_SQUARE_95 * np.maximum(variance_m2, 0))
    outline_m = np.einsum("nij,nj,jp->npi", directions, radius_m, [np.cos(angle), np.sin(angle)])
    return np.where(np.isnan(covariance_m2[:, :1, :1]), np.nan, outline_m)


def _error_or_sigma_m(view: View) -> tuple[Floats, str]:
    scored = np.isfinite(view.error_m).any()
    return (view.error_m, "error") if scored else (view.sigma_m, "claimed σ")


def _tracks_m(view: View, chosen: Bools) -> Floats:
    """(2, agents, steps, 3): the estimates, and then the truth."""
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
    return np.moveaxis(tracks_m, 2, 0)


def _joined(*points_m: Floats) -> Floats:
    return np.concatenate([it.reshape(-1, 2) for it in points_m])


def _frame(
    axes: Axes, known_m: Floats, estimated_m: Floats, vertical: str
) -> tuple[Floats, Floats]:
    """Frame all known points and most estimates: one outlier must not shrink the rest to a dot."""
    known_m, estimated_m = (m[np.isfinite(m).all(axis=1)] for m in (known_m, estimated_m))
    core_m = known_m
    if len(estimated_m):
        core_m = np.r_[known_m, np.quantile(estimated_m, [0.1, 0.9], axis=0, method="nearest")]
        distance_m = np.abs(estimated_m - core_m.mean(axis=0)).max(axis=1)
        near = distance_m <= 1.5 * np.ptp(core_m, axis=0).max()
        core_m = np.r_[core_m, estimated_m[near]]
    if not len(core_m):
        core_m = np.zeros((1, 2))
    # Metres are equally long on both axes, and the frame fills its box.
    box_in = np.array(axes.bbox.size) / axes.figure.dpi
    middle_m = (core_m.min(axis=0) + core_m.max(axis=0)) / 2
    least_m = max(1.0, 1e-9 * np.abs(middle_m).max())
    half_m = 0.55 * box_in * np.max(np.maximum(np.ptp(core_m, axis=0), least_m) / box_in)
    low_m, high_m = middle_m - half_m, middle_m + half_m
    axes.set(xlim=(low_m[0], high_m[0]), ylim=(low_m[1], high_m[1]))
    axes.set(xlabel="x (m)", ylabel=f"{vertical} (m)")
    axes.locator_params(nbins=4 if np.abs(middle_m).max() > 1e4 else 7)
    axes.grid(False)
    return low_m, high_m


def _legend(axes: Axes) -> None:
    below = -0.42 / (axes.bbox.height / axes.figure.dpi)
    look: dict[str, Any] = {"ncols": 5, "handlelength": 1.2, "columnspacing": 1.1}
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, below), reverse=True, **look)

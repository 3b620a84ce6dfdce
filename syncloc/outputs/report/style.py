"""How all figures look, and how they become part of a page."""

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

INK, MUTED, FAINT = "#1c2733", "#5d6b79", "#d5dce3"
# The first six are Okabe and Ito's, which colour-blind readers can tell apart.
BLUE, RED, GREEN, AMBER, PINK = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7"
COLOURS = (BLUE, RED, GREEN, AMBER, PINK, "#56b4e9", "#6a3d9a", "#8c6d31", "#17becf", INK)
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "text.parse_math": False,  # a `$` in an id is a dollar sign
    "text.color": INK,
    "axes.edgecolor": FAINT,
    "axes.labelcolor": MUTED,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-6, 9),
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "grid.color": "#edf0f3",
    "xtick.color": FAINT,
    "ytick.color": FAINT,
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "legend.edgecolor": "none",
    "legend.fontsize": 8.5,
    "svg.fonttype": "none",
    "svg.hashsalt": "syncloc",  # the same run gives the same bytes
}

LegendEntry = tuple[Artist, str]


@contextmanager
def styled() -> Iterator[None]:
    """Draw within this. It ignores the user's matplotlibrc, and leaves their settings alone."""
    defaults: dict[Any, Any] = {
        k: v for k, v in matplotlib.rcParamsDefault.items() if k != "backend"
    }
    with matplotlib.rc_context(defaults | _STYLE), warnings.catch_warnings():
        # The browser draws the text, with its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def new_axes(width_in: float = 5.4, height_in: float = 3.2, below_in: float = 0.5) -> Axes:
    """With fixed margins: a layout engine would draw everything twice."""
    left, bottom = 0.8 / width_in, below_in / height_in
    box = left, bottom, 1 - left - 0.2 / width_in, 1 - bottom - 0.1 / height_in
    return Figure((width_in, height_in)).add_axes(box)


def data_uri(axes: Axes) -> str:
    """As an image of its own, an SVG can run no script and its ids clash with no other's."""
    file, figure = io.BytesIO(), axes.get_figure()
    assert isinstance(figure, Figure)
    metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    figure.savefig(file, format="svg", dpi=170, metadata=metadata)
    return "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()


def plain_log_ticks(axis: Axis, ratio: float) -> None:
    """Ordinary numbers on a logarithmic axis whose ends differ by `ratio`."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if ratio < 300 else (1,), numticks=9))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))


def add_legend(axes: Axes, entries: Sequence[LegendEntry]) -> None:
    if entries:
        handles = [artist for artist, _ in entries]
        # A leading space keeps a label that starts with "_" from being taken for a hidden one.
        labels = [f" {text}" for _, text in entries]
        axes.legend(handles, labels, loc="best", handlelength=1.4, handletextpad=0.3)

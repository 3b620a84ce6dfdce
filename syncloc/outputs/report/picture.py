"""The map beside the error curves, as one image."""

import io
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from coordinator.result import Result
from syncloc.outputs.report import maps, panels
from syncloc.outputs.report.page import SIGNATURE
from syncloc.outputs.report.style import styled
from syncloc.outputs.report.view import short, views_of


def render_picture(results: Sequence[Result]) -> bytes:
    """A PNG of the first run's map, and the errors of all runs round by round."""
    views = views_of(results)
    first, file = views[0], io.BytesIO()
    with styled():
        figure = Figure((11, 5.2))
        left = figure.add_axes((0.06, 0.18, 0.38, 0.75))
        right = figure.add_axes((0.54, 0.18, 0.44, 0.75))
        if not np.isfinite(first.place_m).any():
            left.set_axis_off()
        elif len(first.agent) > maps.MAX_DETAILED_NODES:
            maps.draw_overview(left, first)
        else:
            maps.draw_map(left, first)
        left.set_title(f"{short(first.result.name)} · {first.label}")
        for chart in (panels.POSITION_ERROR, panels.CLOCK_ERROR, panels.POSITION_SIGMAS):
            if chart.draw(right, views):
                right.set_title(chart.title)
                break
        else:
            right.set_axis_off()
        figure.savefig(file, format="png", dpi=150, metadata={"Software": SIGNATURE})
    return file.getvalue()

"""A thinned copy of the tracks for the report, in bounded memory."""

from itertools import groupby
from statistics import fmean

from coordinator.result import Progress, TrackPoint, TrackRow

MAX_POINTS = 4000


class ThinnedTracks:
    def __init__(self) -> None:
        self.points: list[TrackPoint] = []
        self._stride = 1  # windows between points; it doubles whenever there are too many

    def wants(self, step: int) -> bool:
        return not step % self._stride

    def add(self, row: TrackRow, step: int, true_m: list[float] | None) -> None:
        place = dict(zip(("x", "y", "z"), row.position or [], strict=False))
        place |= zip(("true_x", "true_y", "true_z"), true_m or [], strict=False)
        self.points.append(TrackPoint(step=step, id=row.id, status=row.status, **place))
        if len(self.points) > MAX_POINTS:
            self._stride *= 2
            kept = [point for point in self.points if point.step % self._stride == 0]
            self.points = kept[-MAX_POINTS:]

    def history(self) -> list[Progress]:
        """A row for each window that was kept."""
        rows = []
        for step, group in groupby(self.points, lambda point: point.step):
            points = list(group)
            squares_m2 = [it.error_m**2 for it in points if it.error_m is not None]
            progress = Progress(
                step=step,
                round=0,
                located=sum(point.status == "located" for point in points),
                air_bytes=0,
                air_packets=0,
                position_rmse_m=fmean(squares_m2) ** 0.5 if squares_m2 else None,
            )
            rows.append(progress)
        return rows

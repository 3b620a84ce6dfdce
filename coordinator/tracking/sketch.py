"""A thinned copy of the tracks for the report, in bounded memory."""

from coordinator.result import TrackPoint, TrackRow

MAX_POINTS = 4000


class Sketch:
    def __init__(self) -> None:
        self.points: list[TrackPoint] = []
        self._stride = 1  # windows between points; it doubles whenever there are too many

    def wants(self, row: TrackRow, step: int) -> bool:
        return row.role == "agent" and bool(row.position) and not step % self._stride

    def add(self, row: TrackRow, step: int, true_m: list[float] | None) -> None:
        place = dict(zip(("x", "y", "z"), row.position or [], strict=False))
        place |= zip(("true_x", "true_y", "true_z"), true_m or [], strict=False)
        self.points.append(TrackPoint(step=step, id=row.id, status=row.status, **place))
        if len(self.points) > MAX_POINTS:
            self._stride *= 2
            kept = [point for point in self.points if point.step % self._stride == 0]
            self.points = kept[-MAX_POINTS:]

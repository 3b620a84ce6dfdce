"""Anchors in latitude and longitude."""

import csv
import io
import re

import numpy as np
import pytest
from typer.testing import CliRunner

import syncloc
from protocol.errors import InputError
from syncloc.cli import app
from syncloc.inputs.recordings.reader import Reader
from tests.helpers import ranges_between
from tests.recorded_rows import NODES, ROOM, TAG_M, rounds_m, rows_read, table_of

LAT, LON = 48.137, 11.575
# Metres in a degree there, from the radii of curvature of WGS 84
NORTH_M, EAST_M = 111_192.98, 74_427.25


def in_degrees(place_m, **more):
    return {"lat": LAT + place_m[1] / NORTH_M, "lon": LON + place_m[0] / EAST_M, **more}


@pytest.mark.parametrize("size", [1, 400])
def test_degrees_under_x_and_y_are_named(size):
    places = {id_: in_degrees(np.multiply(it, size)) for id_, it in ROOM.items()}
    nodes = [{"id": id_, "x": it["lon"], "y": it["lat"]} for id_, it in places.items()]
    with pytest.raises(InputError, match="degrees, not metres; name the columns lon,lat"):
        list(Reader(table_of(rounds_m() * size), nodes, streaming=True).blocks())


def test_results_are_in_degrees_too(saved, tmp_path):
    lines = [
        f"{id_},{it['lat']:.9f}°,{it['lon']:.9f}" for id_ in ROOM for it in [in_degrees(ROOM[id_])]
    ]
    nodes = saved("\n".join(["Name,Latitude,Longitude (deg)", *lines]), "nodes.csv")
    ranges = saved(
        "time,from,to,range\n"
        + "".join("{time},{from},{to},{range}\n".format_map(row) for row in table_of(rounds_m()))
    )
    truth = [in_degrees(TAG_M, id="tag")]
    expected = pytest.approx([truth[0]["lat"], truth[0]["lon"]], abs=6e-7)

    result = syncloc.solve(ranges, nodes, truth=truth, out=tmp_path / "run")
    tag = syncloc.open_run(tmp_path / "run").nodes[-1]
    assert ([tag.lat, tag.lon], tag.height, result.origin_lat_lon) == (expected, None, (LAT, LON))
    assert tag.position == pytest.approx(TAG_M, abs=0.03)
    assert result.score.position_rmse_m < 0.03
    assert (tmp_path / "run" / "estimates.csv").read_text().splitlines()[0].endswith(",lat,lon")
    shown = CliRunner().invoke(app, ["solve", str(ranges), "--nodes", str(nodes)]).stdout
    assert list(map(float, re.search(r"(48\.\d+), +(11\.\d+)", shown).groups())) == expected

    rows = []
    result = syncloc.track(ranges, nodes, csv=(text := io.StringIO()), on_row=rows.append)
    last = list(csv.DictReader(text.getvalue().splitlines()))[-1]
    assert [float(last["lat"]), float(last["lon"])] == expected
    for node in (rows[-1], result.nodes[-1]):
        assert [node.lat, node.lon] == expected


def test_a_wide_site_follows_the_curve_of_the_earth():
    def earth_centred_m(lat, lon, height_m):
        lat, lon, e2 = np.radians(lat), np.radians(lon), 6.69437999014e-3
        normal_m = 6_378_137 / np.sqrt(1 - e2 * np.sin(lat) ** 2)
        across_m = (normal_m + height_m) * np.cos(lat)
        return (
            across_m * np.cos(lon),
            across_m * np.sin(lon),
            (normal_m * (1 - e2) + height_m) * np.sin(lat),
        )

    given = {"a": (-17, 179.8, 10), "b": (-17.1, -179.8, 900), "c": (-16.7, 179.9, 40)}
    given |= {"d": (-16.8, -179.9, 3000), "e": (-16.9, 179.99, 0)}
    places = {
        id_: earth_centred_m(*it) for id_, it in (given | {"plane": (-16.9, -179.99, 6000)}).items()
    }
    nodes = [
        dict(zip(("id", "lat", "lon", "alt"), (id_, *it), strict=True)) for id_, it in given.items()
    ]
    plane = syncloc.solve(ranges_between(places, [("plane", it) for it in given]), nodes).nodes[-1]
    assert [plane.lat, plane.lon] == pytest.approx([-16.9, -179.99], abs=1e-6)
    assert plane.height == pytest.approx(6000, abs=0.1)


def test_degrees_that_cannot_be_are_refused():
    rows = table_of(rounds_m())
    with pytest.raises(InputError, match=r"row 1: .*limit of 90°"):
        list(rows_read(Reader(rows, [{"id": "A0", "lat": 139.7, "lon": 35.7}])))
    with pytest.raises(InputError, match="but the anchors are not"):
        syncloc.solve(rows, NODES, truth=[in_degrees(TAG_M, id="tag")])

"""Clusters in space and time. The data is simulated, but for the earthquakes."""

import numpy as np
import pandas as pd
import pytest

from tests.benchmarks.scorecard.places import QUAKES
from tests.conftest import DATA, NO_DATA
from tocsin import Monitor
from tocsin.engine.places import EARTH_KM, vectors

FLAGS = {"time": "at", "place": "lat,lon", "bin": "1d", "false_alarms": "1/3650d"}
FIRST, DAY = pd.Timestamp("2020-01-01"), 250


def city(north=41.85, east=-87.69, planted=20, seed=0):
    """30 events a day over 20 km, a tenth of them at one address; and a cluster in the middle."""
    random = np.random.default_rng(seed)
    usual = random.uniform(-10, 10, (9000, 2))
    usual[::10] = 3.0, 4.0
    offsets = np.concatenate([usual, random.normal(0, 0.12, (planted, 2))]) / 111.2
    days = np.append(random.uniform(0, 300, len(usual)), random.uniform(DAY, DAY + 3, planted))
    lon = (east + offsets[:, 1] / np.cos(np.radians(north)) + 180) % 360 - 180
    at = FIRST + pd.to_timedelta(days, "D").round("s")
    return pd.DataFrame({"at": at, "lat": north + offsets[:, 0], "lon": lon}).sort_values("at")


def km_between(area, north, east):
    return EARTH_KM * np.linalg.norm(vectors(area["lat"], area["lon"]) - vectors(north, east))


@pytest.mark.parametrize("centre", [(41.85, -87.69), (-16.8, 180.0), (78.2, 15.6), (0.3, 0.0)])
def test_a_cluster_is_one_incident_with_its_area_anywhere_on_the_globe(centre):
    (found,) = Monitor(**FLAGS).replay(city(*centre))
    assert km_between(found.area, *centre) < 0.3
    assert found.area["radius_km"] < 1
    assert 0 < (found.fired_at.replace(tzinfo=None) - FIRST).days - DAY <= 3


def test_a_busy_address_is_usual_and_a_surge_everywhere_is_the_total_s():
    rows, more = city(planted=0), city(planted=0, seed=1)
    more["at"] = FIRST + (more["at"] - FIRST) / 100 + pd.Timedelta(days=DAY)
    (found,) = Monitor(**FLAGS).replay(pd.concat([rows, more[::20]]))
    assert (found.key, found.area) == ({}, None)


def test_updates_give_what_a_replay_gives():
    rows, monitor = city(), Monitor(lateness="0s", **FLAGS)
    for first in range(0, len(rows), 370):
        monitor.update(rows[first : first + 370])
    assert monitor.incidents == Monitor(**FLAGS).replay(rows)


def test_rows_without_a_place_count_for_the_total_and_in_a_warning():
    rows = city(planted=0)
    lost = pd.DataFrame(
        [(None, None), (0, 0), (95, 10), (10, 200), (41, None)] * 60, columns=["lat", "lon"]
    )
    lost["at"] = FIRST + pd.Timedelta(days=DAY)
    with pytest.warns(
        UserWarning, match="out of range: 300; they count for the total, and in no area$"
    ):
        (found,) = Monitor(**FLAGS).replay(pd.concat([rows, lost]))
    assert (found.key, found.observed > 300) == ({}, True)


def test_swapped_coordinates_are_named_by_their_values_or_their_names():
    rows = city(35.7, 139.7).rename(columns={"lat": "y", "lon": "x"})
    with pytest.warns(UserWarning, match="swapped|no area") as warned:
        Monitor(**FLAGS | {"place": "x,y"}).replay(rows)
    assert "seem to be swapped" in str(warned[0].message)
    with pytest.raises(ValueError, match="give latitude,longitude"):
        Monitor(place="longitude,latitude")


@pytest.mark.parametrize("flags", [{"place": "lat"}, {"value": "n"}, {"direction": "down"}])
def test_flags_that_cannot_go_with_places_are_refused(flags):
    with pytest.raises(ValueError, match="place"):
        Monitor(**FLAGS | flags)


@pytest.mark.skipif(not DATA.is_dir(), reason=NO_DATA)
def test_japan_s_great_earthquakes_are_located_within_a_day():
    monitor = Monitor(time="time", place="latitude,longitude")
    found = [
        at for at in monitor.replay(DATA / "quakes" / "usgs_japan_m45_2000_2026.csv") if at.area
    ]
    for stamp, *epicentre in QUAKES.values():
        soon = [
            at for at in found if 0 < (at.fired_at - pd.Timestamp(stamp)).total_seconds() <= 86_400
        ]
        assert any(km_between(at.area, *epicentre) <= at.area["radius_km"] for at in soon)

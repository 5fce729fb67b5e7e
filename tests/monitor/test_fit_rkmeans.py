import json
from collections import Counter

import numpy as np
import pytest

from tocsin import load_model
from tocsin_models.rkmeans import simulate


@pytest.fixture
def fit(cli):
    def run(path, flags):
        outcome = cli("fit", "rkmeans", path, "--bootstrap", 49, "--json", *flags.split())
        assert outcome.status == 0, outcome.err
        return json.loads(outcome.out)

    return run


@pytest.fixture
def csv(tmp_path):
    def write(*lines):
        path = tmp_path / "events.csv"
        path.write_text("\n".join(lines) + "\n")
        return path

    return write


@pytest.fixture
def dated(csv):
    """Six units whose rate falls on 31 January, and six on 11 March."""
    events = simulate([30] * 6 + [70] * 6, 4, 1, 100, random_state=0)
    start = np.datetime64("2024-01-01T00:00:00")
    rows = [
        f"site,{unit},{start + int(day * 86_400)}"
        for unit, days in enumerate(events)
        for day in days
    ]
    return csv("place,unit,at", *rows)


def test_the_coal_mine_rate_fell_in_1890(fit, data):
    result = fit(data / "recurrent/coal.csv", "--time date --start 1851 --end 1963")
    (cluster,) = result["clusters"]
    assert cluster["change_point"] == pytest.approx(1890.19, abs=0.005)
    assert cluster["rate_before"] == pytest.approx(3.190, abs=0.0005)
    assert cluster["rate_after"] == pytest.approx(0.906, abs=0.001)
    low, high = cluster["intervals"]["change_point"]
    assert 1875 < low < 1890.19 < high < 1905


def test_calendar_years_are_not_counted_from_year_zero(cli, data):
    outcome = cli("fit", "rkmeans", data / "recurrent/coal.csv", "--time", "date", "--no-intervals")
    assert "1890.19" in outcome.out
    assert "observed from 1851.2" in outcome.err


@pytest.mark.parametrize(
    ("file", "time", "units", "events"), [("valveSeat", "time", 41, 48), ("cgd", "tstop", 128, 76)]
)
def test_censoring_rows_give_units_but_no_events(fit, data, file, time, units, events):
    result = fit(data / f"recurrent/{file}.csv", f"--time {time} --key id --status status")
    assert len(result["labels"]) == units
    assert sum(cluster["events"] for cluster in result["clusters"]) == events


def test_the_precinct_whose_records_begin_in_2013_stands_alone(fit, data):
    flags = "--time OCCUR_DATE,OCCUR_TIME --key PRECINCT --id INCIDENT_KEY --clusters 4"
    result = fit(data / "crime/nypd_shootings_2006_2019.csv", flags + " --no-intervals")
    cluster = result["clusters"][result["labels"]["121"]]
    assert (cluster["size"], cluster["rate_before"]) == (1, 0)
    assert cluster["change_point"].startswith("2013-07")


def test_dates_give_dated_change_points_and_daily_rates(fit, dated, tmp_path):
    saved = tmp_path / "model.json"
    result = fit(dated, f"--time at --key place,unit --start 2024-01-01 --save {saved}")
    assert result["labels"] == {f"site/{unit}": unit // 6 for unit in range(12)}
    for cluster, day in zip(result["clusters"], ["2024-01-31", "2024-03-11"], strict=True):
        error = np.datetime64(cluster["change_point"][:-1]) - np.datetime64(day)
        assert abs(error) < np.timedelta64(1, "D")
        assert [cluster["rate_before"], cluster["rate_after"]] == pytest.approx([4, 1], rel=0.15)
    model = load_model(saved)
    assert dict(zip(model.keys_, model.labels_, strict=True)) == result["labels"]


def test_the_table_names_each_clusters_units(cli, dated):
    outcome = cli("fit", "rkmeans", dated, "--time", "at", "--key", "unit", "--bootstrap", 49)
    assert "Cluster 1: 6, 7, 8, 9, 10, 11\n" in outcome.out
    assert "events per day" in outcome.out
    assert " to 2024-03-1" in outcome.out


def test_units_that_start_apart_change_at_an_age(fit, csv):
    events = simulate(30, 4, 1, [100] * 4, random_state=0)
    rows = [
        f"{unit},{1000 * unit + age},{1000 * unit},{1000 * unit + 100}"
        for unit, ages in enumerate(events)
        for age in ages
    ]
    result = fit(csv("id,t,born,gone", *rows), "--time t --key id --start born --end gone")
    assert result["start"] is None
    assert result["clusters"][0]["change_point"] == pytest.approx(30, abs=1)


def test_counts_stand_for_repeated_rows(fit, csv):
    counts = Counter(np.ceil(simulate(30, 3, 1, 60, random_state=0)[0]))
    flags = "--time t --start 0 --end 60"
    repeated = fit(csv("t", *map(str, counts.elements())), flags)
    counted = csv("t,n", *(f"{time},{count}" for time, count in counts.items()))
    assert fit(counted, flags + " --count n") == repeated


def test_events_outside_the_window_are_left_out_with_a_note(cli, csv):
    path = csv("id,t", "a,1", "a,4", "a,6", "b,12")
    flags = ["--time", "t", "--key", "id", "--start", 2, "--end", 10, "--clusters", 1]
    outcome = cli("fit", "rkmeans", path, *flags, "--no-intervals")
    assert "Left out 2 of 4 events" in outcome.err
    assert "2 units with 2 events" in outcome.out


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        (["a,5,0", "b,6,0"], "--status s", "no events"),
        (["a,5,1", "b,6,"], "--status s", "line 3 has no s"),
        (["a,5,9", "b,6,"], "--end s", "unit 'b' has no value in the --end column"),
        (["a,5,1"], "--start 9 --end 3", "no unit is observed"),
        (["a,5,1"], "--end 9 --start 0 --clusters 2", "only 1"),
        (["a,5,1"], "--clusters few", "1 or more, or auto"),
        (["a,5,0"], "--status s --save no/such/model.json", "give --save a file in a writable"),
    ],
)
def test_bad_input_gets_one_message(cli, csv, rows, flags, message):
    path = csv("id,t,s", *rows)
    outcome = cli("fit", "rkmeans", path, "--time", "t", "--key", "id", *flags.split())
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err

"""Events that are reported late. All data is simulated."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.benchmarks.scorecard.reported import FIRST, cases
from tocsin import Monitor
from tocsin_connectors.decode import Columns, Decoder

FLAGS = {"time": "day", "reported": "known", "bin": "1d", "false_alarms": "1/3650d"}


@pytest.fixture(scope="module")
def outbreak():
    rates = np.full(400, 8.0)
    rates[300:310] *= 2.5
    return cases(np.random.default_rng(0), rates)


def day(moment):
    return (np.datetime64(moment.date()) - FIRST).astype(int)


def test_an_outbreak_is_dated_by_its_events_and_fires_on_the_clock_of_reports(outbreak):
    (found,) = Monitor(**FLAGS).replay(outbreak)
    assert (found.direction, found.detectors) == ("up", ("rate",))
    assert 298 <= day(found.started_at) <= 302 < day(found.fired_at) <= 312


def test_nothing_is_used_before_it_was_known(outbreak):
    (whole,) = Monitor(**FLAGS).replay(outbreak)
    known = outbreak["known"] < whole.fired_at.replace(tzinfo=None)
    (then,) = Monitor(**FLAGS).replay(outbreak[known])
    assert then.id == whole.id
    assert (
        Monitor(**FLAGS).replay(outbreak[outbreak["known"] < outbreak["known"][known].max()]) == []
    )


@pytest.mark.parametrize("cut_by", ["day", "known"])
def test_the_last_days_of_a_file_are_no_drop(cut_by):
    rows = cases(np.random.default_rng(1), np.full(300, 60.0))
    rows["region"] = np.arange(len(rows)) % 4
    assert Monitor(key="region", **FLAGS).replay(rows[rows[cut_by] < FIRST + 290]) == []


def test_a_backlog_of_old_cases_is_no_outbreak_today():
    rows = cases(np.random.default_rng(2), np.full(400, 8.0))
    backlog = pd.DataFrame({"day": FIRST + np.arange(100, 160), "known": FIRST + 350})
    rows = pd.concat([rows, backlog])
    assert Monitor(**FLAGS).replay(rows) == []
    by_report = Monitor(**FLAGS | {"time": "known", "reported": None}).replay(rows)
    assert 351 in [day(each.fired_at) for each in by_report]


def test_updates_give_what_a_replay_gives(outbreak):
    monitor, rows = (
        Monitor(lateness="0s", **FLAGS),
        outbreak[outbreak["known"] < FIRST + 390].sort_values("known"),
    )
    for first in range(0, len(rows), 700):
        monitor.update(rows[first : first + 700])
    assert monitor.incidents == Monitor(**FLAGS).replay(rows)


def test_a_report_before_its_event_is_set_aside_unless_it_is_only_a_date():
    reports = ["2024-03-04", "2024-03-05", "2024-03-05T09:00", "2024-03-07T14:00", "soon"]
    messages = [json.dumps({"at": "2024-03-05T14:00", "known": at}).encode() for at in reports]
    decoded = Decoder(Columns(time=("at",), reported="known")).decode(messages)
    assert (decoded.rows.tolist(), (decoded.batch.delay / 86_400e6).tolist()) == ([1, 3], [0, 2])
    assert ["before its event" in at.detail for at in decoded.rejections] == [True, True, False]


def test_the_report_s_column_is_not_chosen_as_the_time(cli, outbreak, tmp_path):
    outbreak.rename(columns={"known": "date"}).to_csv(tmp_path / "cases.csv", index=False)
    assert "chose --time day" in cli("replay", tmp_path / "cases.csv", "--reported", "date").err


@pytest.mark.parametrize("flags", [{"counter": "n"}, {"detectors": "hawkes"}])
def test_flags_that_cannot_go_with_reports_are_refused(flags):
    with pytest.raises(ValueError, match="report"):
        Monitor(**FLAGS, **flags)

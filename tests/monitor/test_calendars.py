"""Holidays, and the spans that a calendar names or mutes."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from tocsin import Monitor
from tocsin.calendars import holidays_in
from tocsin.errors import UsageError

TIMES = np.datetime64("2026-01-05T00") + np.arange(1200)


def replayed(tmp_path, calendar, factors, **flags):
    """Eight hosts with 50 events an hour, times `factors` by hour and host."""
    (path := tmp_path / "calendar.csv").write_text(calendar)
    hours, hosts = np.indices(factors.shape).reshape(2, -1)
    counts = np.random.default_rng(0).poisson(50 * factors).ravel()
    rows = pd.DataFrame({"at": TIMES[hours], "host": hosts, "n": counts})
    monitor = Monitor(
        time="at", key="host", count="n", bin="1h", false_alarms="1/100y", calendar=path, **flags
    )
    return [(each.key, f"{each.started_at:%FT%H}") for each in monitor.replay(rows[counts > 0])]


@pytest.mark.parametrize("factor", [0, 20])
def test_a_muted_span_neither_fires_nor_teaches(tmp_path, factor):
    factors = np.ones((len(TIMES), 8))
    factors[400:700], factors[705:709, 3] = factor, 2.5
    calendar = f"start,end,name,action\n{TIMES[400]}:00,{TIMES[700]}:00,patching,mute\n"
    assert replayed(tmp_path, calendar, factors) == [({"host": "3"}, str(TIMES[705]))]


@pytest.mark.parametrize("factor", [0, 20])
def test_a_mute_that_names_a_key_leaves_the_others_watched(tmp_path, factor):
    factors = np.ones((len(TIMES), 8))
    factors[400:700, 2], factors[500:504, 3], factors[705:709, 2] = factor, 2.5, 2.5
    calendar = f"start,end,name,action,host\n{TIMES[400]}:00,{TIMES[700]}:00,,mute,2\n"
    assert replayed(tmp_path, calendar, factors) == [
        ({"host": "3"}, str(TIMES[500])),
        ({"host": "2"}, str(TIMES[705])),
    ]


def test_a_named_sale_is_expected_by_its_third_time(tmp_path):
    factors, starts = np.ones((len(TIMES), 8)), [230, 410, 700, 850, 1100]
    for start in starts:
        factors[start : start + 9] = 4
    rows = "".join(f"{TIMES[start]}:00,{TIMES[start + 9]}:00,sale\n" for start in starts)
    header = "start,end,name\n"
    assert any(start >= str(TIMES[700]) for _, start in replayed(tmp_path, header, factors))
    assert all(start < str(TIMES[700]) for _, start in replayed(tmp_path, header + rows, factors))


def test_holidays_are_quiet_from_the_first_and_an_ordinary_day_like_one_fires():
    days = pd.date_range("2020-02-01", "2023-12-31")
    closed = [day.date() in holidays_in("DE-BY", day.year) or day.weekday() > 4 for day in days]
    means = np.where(closed | (days == "2023-03-15"), 400, 1000)
    rows = {"day": days, "n": np.random.default_rng(0).poisson(means)}
    flags = {"time": "day", "count": "n", "false_alarms": "1/30y"}
    found = Monitor(holidays="de-by", **flags).replay(rows)
    assert [each.started_at.date() for each in found] == [date(2023, 3, 15)]
    assert Monitor(**flags).replay(rows) != found


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("start,end,name\n2026-03-02,2026-03-01,a\n", "line 2: it ends at 2026-03-01"),
        ("start,end,name\n2026-03-02,soon,a\n", "line 2: 'soon' is no time"),
        ("start,end,name,action\n2026-03-02,2026-03-02,a,skip\n", "use learn or mute"),
        ("start,end,name\n2026-03-02,2026-03-02,\n", "no name"),
        ("start,end,name\n2026-03-02,2026-03-02,a,b\n", "more cells than the header"),
        ("start,name\n", "no column end"),
        ("start,end,name,rack\n", "'rack', which is no key column"),
    ],
)
def test_a_calendar_that_cannot_be_read_is_refused_by_line(tmp_path, text, message):
    (path := tmp_path / "calendar.csv").write_text(text)
    with pytest.raises(UsageError, match=message):
        Monitor(key="host", calendar=path)

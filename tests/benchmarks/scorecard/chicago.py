"""Ten years of aggravated assaults in Chicago, by police district."""

from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from tests.benchmarks.scorecard.run import prose, table
from tests.conftest import DATA
from tests.monitor.streams import replayed_incidents
from tocsin.settings import Settings
from tocsin_connectors.batch import EventBatch

NAMES = ("chicago",)
SETTINGS = Settings(key=("district",), bin="1d", false_alarms="1/365d", timezone="America/Chicago")
YEAR_OF_WEEKS = 364


def report(run):
    rows = csv.read_csv(DATA / "crime" / "chicago_aggravated_assaults_2010_2019.csv")
    instants = pc.assume_timezone(
        rows["date"].cast(pa.timestamp("us")),
        SETTINGS.timezone,
        ambiguous="earliest",
        nonexistent="latest",
    )
    districts = rows["district"].combine_chunks()
    batch = EventBatch(time=instants.cast(pa.int64()).to_numpy(), key=(districts,))
    incidents = replayed_incidents(SETTINGS, batch)
    days = rows["date"].to_numpy().astype("datetime64[D]")
    onsets = [_local(each.started_at) for each in incidents if each.direction == "up"]
    header = [
        "District",
        "",
        "From",
        "Fired",
        "Days open",
        "Observed",
        "Expected",
        "Other years",
        "Detectors",
    ]
    parts = [
        "## Chicago",
        prose(METHOD.format(events=len(rows))),
        prose(f"""
            Incidents: **{len(incidents)}**, where the aim is at most 30.
            Rises: {len(onsets)}, of which
            {sum(onset.month in (6, 7, 8) for onset in onsets)} began in June to August (a quarter
            of all days) and {sum(onset.weekday() >= 5 for onset in onsets)} on a Saturday or Sunday
            (two sevenths).
        """),
        prose(NOTICE),
    ]
    if run.verbose:
        rows = [_row(each, days, districts.to_numpy()) for each in incidents]
        parts += [prose(OTHER_YEARS), table(header, rows)]
    return "\n\n".join(parts)


def _local(moment):
    return moment.astimezone(ZoneInfo(SETTINGS.timezone))


def _row(incident, days, districts):
    onset, fired = _local(incident.started_at), _local(incident.fired_at)
    first, end = np.datetime64(onset.date()), np.datetime64(fired.date())
    own = days[districts == int(incident.key["district"])] if incident.key else days
    shifts = [YEAR_OF_WEEKS * years for years in (-2, -1, 1, 2)]
    usual = [
        ((first + shift <= own) & (own < end + shift)).sum()
        for shift in shifts
        if days[0] <= first + shift and end + shift <= days[-1] + 1
    ]
    return [
        incident.key.get("district", "all"),
        incident.direction,
        f"{onset:%a %Y-%m-%d}",
        f"{fired:%Y-%m-%d}",
        (incident.resolved_at - incident.fired_at).days if incident.resolved_at else "open",
        incident.observed,
        f"{incident.expected:.0f}",
        f"{((first <= own) & (own < end)).sum() / max(np.mean(usual), 1):.2f}",
        ", ".join(incident.detectors),
    ]


METHOD = """
    {events:,} aggravated assaults from 2010 to 2019, from the City of Chicago by way of Ashby's
    crimemappingdata, keyed by district, in daily bins of local time, with a budget of 1/365d. There
    are no labels. Summers and weekends are busier every year, and should not be incidents.
"""
OTHER_YEARS = """
    As a check that owes nothing to Tocsin's baseline, "Other years" is the count from onset to
    firing over the mean count for the same weekdays and season in up to two years either side.
"""
NOTICE = """
    The City of Chicago requires this notice: "This site provides applications using data that has
    been modified for use from its original source, www.cityofchicago.org, the official website of
    the City of Chicago. The City of Chicago makes no claims as to the content, accuracy,
    timeliness, or completeness of any of the data provided at this site. The data provided at this
    site is subject to change at any time. It is understood that the data provided at this site is
    being used at one's own risk."
"""

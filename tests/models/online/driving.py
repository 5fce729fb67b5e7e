"""Inputs for one stage at a time, made without the stages before it."""

import numpy as np

from tocsin.engine.bins import Bins
from tocsin_models.online import records
from tocsin_models.online.forecast.stage import Forecast, Rows
from tocsin_models.online.records import HOUR, Rules
from tocsin_models.online.series import Cells

MONDAY = 20_458 * records.DAY
NO_PARENTS = np.zeros((4, 0), np.int32)
DETECTORS = ("rate", "scd", "bernstein", "hawkes")


def rules(**choices):
    usual = {"bin_width": HOUR, "keyed": False, "budget_bins": 1000, "horizon": 96}
    return Rules(**{**usual, "detectors": DETECTORS, **choices})


def stage(kind, slots=1, **choices):
    made = kind(rules(**choices))
    made.reserve(slots, slots)
    return made


def bins(count, width=HOUR):
    spans = Bins(width, "UTC").spans(MONDAY // width, MONDAY // width + count)
    spans["number"] = np.arange(count)
    return spans


def forecasts(counts, width=HOUR, unknown=(), **choices):
    """The rows that the forecast stage makes of one series' counts."""
    forecast, spans = stage(Forecast, bin_width=width, **choices), bins(len(counts), width)
    spans["length"][list(unknown)] = 0
    cells = np.zeros(np.count_nonzero(counts), records.CELL)
    cells["count"], cells["exposure"] = counts[counts > 0], 1
    bounds = np.append(0, np.cumsum(counts > 0))
    made = Cells(bounds, cells, np.zeros(0, records.POINT), False, NO_PARENTS)
    return np.concatenate([part.rows.copy() for part in forecast.rows(spans, made)])


def rows_of(counts, expected, dispersion=1.0, times=None):
    """Rows for counts by bin and slot, under a forecast that is given. `times` are in bins."""
    counts = np.reshape(counts, (len(counts), -1))
    rows = np.zeros(counts.size, records.ROW)
    rows["bin"], rows["slot"] = np.divmod(np.arange(counts.size), counts.shape[1])
    rows["count"], rows["bins"], rows["may_drop"], rows["short_term"] = counts.ravel(), 1, True, 1
    for name in ("expected", "high", "low", "mean_rate"):
        rows[name] = np.broadcast_to(expected, counts.shape).ravel()
    rows["dispersion"] = rows["short_dispersion"] = rows["usual_dispersion"] = dispersion
    points = np.zeros(0 if times is None else len(times), records.POINT)
    if times is not None:
        points["at"], rows["timed"], rows["stop"] = times % 1, True, np.cumsum(counts)
        rows["first"] = rows["stop"] - rows["count"]
    bounds = np.arange(len(counts) + 1) * counts.shape[1]
    return Rows(bins(len(counts)), bounds, rows, points, False)


def timed_rows(times, count, expected):
    times = np.sort(times)
    return rows_of(np.bincount(times.astype(int), minlength=count), expected, times=times)


def cases_of(*figures):
    """Each is a row, a channel, a score, an onset, and the observed and expected counts."""
    cases = np.zeros(len(figures), records.CASE)
    names = ("row", "channel", "score", "onset", "observed", "expected")
    for name, column in zip(names, zip(*figures, strict=True), strict=True):
        cases[name] = column
    return cases


def ratings_of(*strengths):
    ratings = np.zeros(len(strengths), records.RATING)
    ratings["strength"] = strengths
    return ratings

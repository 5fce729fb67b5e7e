"""Events that are reported late."""

import numpy as np
import pandas as pd

from tests.benchmarks.scorecard.run import prose, table
from tests.conftest import DATA
from tocsin import Monitor

NAMES = ("reported",)
SEEDS, DAYS, BUDGET, ALLOWED = 60, 730, "1/365d", 2
FIRST = np.datetime64("2010-01-01")
CLOCKS = {
    "`--reported`": {"time": "day", "reported": "known"},
    "the report's date as `--time`": {"time": "known"},
}


def cases(random, rates, mean_delay=4.0):
    """Reports have dates only, and those of a weekend wait for Monday."""
    days = FIRST + np.repeat(np.arange(len(rates)), random.poisson(rates))
    known = days + random.gamma(2, mean_delay / 2, len(days)).astype(int)
    return pd.DataFrame({"day": days, "known": np.busday_offset(known, 0, "forward")})


def _incidents(rows, flags):
    return Monitor(bin="1d", false_alarms=BUDGET, **flags).replay(rows)


def _first_rise(rows, flags, start):
    """Days from the start to the end of the day of firing."""
    fired = (each.fired_at.date() for each in _incidents(rows, flags) if each.direction == "up")
    waits = [(np.datetime64(day) - start).astype(int) for day in fired]
    return min((wait for wait in waits if wait > 0), default=np.inf)


def trial(seed):
    """For each clock: false alarms, drops in the file's last ten days, and the waits."""
    start, figures = 200 + seed * 37 % 500, []
    for flags in CLOCKS.values():
        rates = np.full(DAYS, 8.0)
        calm = _incidents(cases(np.random.default_rng(seed), rates), flags)
        late = [each for each in calm if np.datetime64(each.fired_at.date()) > FIRST + DAYS - 10]
        waits = []
        for factor in (2.5, 1.75):
            rates[start : start + 10] = 8 * factor
            rows = cases(np.random.default_rng(seed), rates)
            waits.append(_first_rise(rows, flags, FIRST + start))
        figures.append((len(calm), sum(each.direction == "down" for each in late), *waits))
    return figures


def outbreak(seed):
    real = pd.read_csv(DATA / "outbreaks" / "husO104Hosp.csv", parse_dates=[0, 1])
    real.columns = ["day", "known"]
    rows = pd.concat([cases(np.random.default_rng(seed), np.full(560, 2.0), 9.0), real])
    return [_first_rise(rows, flags, np.datetime64("2011-05-07")) for flags in CLOCKS.values()]


def report(run):
    seeds, rows = run.seed_range(SEEDS), []
    figures = np.array(run.map(trial, seeds, "reported"))
    for name, own in zip(CLOCKS, figures.transpose(1, 2, 0), strict=True):
        found = [
            f"{np.mean(waits <= 12):.0%}, {waits[waits <= 12].mean():.1f}" for waits in own[2:]
        ]
        rows.append([name, f"{own[0].mean():.1f} / {ALLOWED}", int(own[1].sum()), *found])
    header = ["Watched by", "False / allowed", "Drops at the end", "2.5 times", "1.75 times"]
    parts = ["## Late reports", prose(METHOD.format(seeds=len(seeds))), table(header, rows)]
    if DATA.is_dir():
        waits = np.array(run.map(outbreak, seeds, "outbreak"))
        ours, plain = np.median(waits, axis=0).astype(int) + 6
        earlier, later = np.sum(waits[:, 0] < waits[:, 1]), np.sum(waits[:, 0] > waits[:, 1])
        parts.append(prose(OUTBREAK.format(ours=ours, plain=plain, earlier=earlier, later=later)))
    return "\n\n".join(parts)


METHOD = """
    Two simulated years of 8 cases a day, over {seeds} seeds. Delays are gamma with a mean of 4
    days, and nothing is reported at weekends. Each file holds the late reports of its last cases.
    A rise lasts 10 days. A cell gives the share found within 12 days, and the mean days it took.
"""
OUTBREAK = """
    The 630 hospital cases of Germany's STEC outbreak of 2011 (`husO104Hosp` in the R package
    surveillance) were added to a simulated background of 2 a day, with delays of 9 days. The first
    case was on 7 May, and was reported on 18 May. With `--reported`, the median run fires on the
    reports of {ours} May. By the report's date alone it is {plain} May. `--reported` is the earlier
    in {earlier} runs, and the later in {later}.
"""

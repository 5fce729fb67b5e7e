"""How fast the page answers with 100,000 keys, and how large reports on a million events are.

    python -m tests.benchmarks.page [answers] [reports]

All data is simulated. It exits with 1 if an answer takes over a second, or a report over 5 MB.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import count
from pathlib import Path
from urllib.parse import urlencode

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tests.monitor.running import PATIENCE, START, BatchSource, Site
from tests.servers.browser import Tab, chromium
from tests.servers.process import wait_until
from tocsin.cli.output import print_table
from tocsin.units import DAY, MINUTE
from tocsin_connectors.batch import EventBatch

KEYS = 100_000
BINS_BEFORE = 100
SURGING_KEYS = 200
ROUNDS = 10
EVENTS = 1_000_000
MOST_SECONDS, MOST_BYTES = 1.0, 5_000_000

# From the start of navigation to the frame with the headline, by the browser's own clock: the
# driver polls, and shares this process with the service.
STOPWATCH = """window.drawn = new Promise((done) => new MutationObserver(() => {
  if (document.querySelector("main h1")) requestAnimationFrame(() => done(performance.now()));
}).observe(document, { childList: true, subtree: true }))"""

UNITS = "--time at --key unit"
REPORTS = {
    "replay, 1,000 keys": "replay --time at --key group --type kind --bin 1h --false-alarms 10/d",
    "test scd, 50 keys": "test scd --time at --key site --bin 1h --replicates 99",
    "test bernstein": "test bernstein --time at",
    "fit hawkes, 3 types": "fit hawkes --time at --type kind",
    "fit rkmeans, 100,000 units": f"fit rkmeans {UNITS} --clusters 1",
    "fit dmhp, 100,000 units": f"fit dmhp {UNITS} --type kind --clusters 1 --max-iter 5",
    "fit cox, 1,000,000 units": "fit cox --duration age --status failed --covariates kind "
    "--clusters 1",
}


def minutes():
    """A batch a minute with about one event a key; after the history, one such batch a second."""
    random = np.random.default_rng(0)
    names = pa.array([f"host-{number:06}" for number in range(KEYS)])
    for minute in range(10**6):
        keys = random.integers(0, KEYS, KEYS)
        if minute >= BINS_BEFORE - 5:
            keys = np.append(keys, random.integers(0, SURGING_KEYS, 20 * SURGING_KEYS))
        times = START + minute * MINUTE + np.sort(random.integers(0, MINUTE, len(keys)))
        yield EventBatch(times, (names.take(random.permutation(keys)),))
        time.sleep(minute >= BINS_BEFORE)


def seconds_of(action):
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def seconds_to_draw(tab, url):
    return tab.open(url).evaluate("drawn") / 1000


def median_and_slowest(measure):
    spans = []
    for _ in range(ROUNDS):
        spans.append(measure())
        time.sleep(0.2)
    return [float(np.median(spans)), max(spans)]


def timed(action):
    return median_and_slowest(partial(seconds_of, action))


def wait_for_counts(site, path):
    wait_until(lambda: not site.get(path).json()["trace"]["pending"], "the counts", PATIENCE)


def answers(folder):
    """While the service goes on taking in up to 100,000 events a second."""
    site, calm = Site(folder), count(KEYS - 1, -1)

    def calm_key():
        key = json.dumps({"service": f"host-{next(calm):06}"})
        return "/api/key?" + urlencode({"monitor": "errors", "key": key})

    def get(path):
        if (status := site.get(path).status) != 200:
            sys.exit(f"{path} answered with {status}")

    with site.service(open_source=lambda *_: BatchSource(minutes())) as service:
        wait_until(lambda: service.views()[0].committed.open_incidents, "an incident", PATIENCE)
        committed = service.views()[0].committed
        incident = f"incidents/{committed.open_incidents[0].id}"
        paths = {
            "/": "/",
            "/metrics": "/metrics",
            "/api/status": "/api/status",
            "/api/incidents": "/api/incidents",
            "/api/incidents/ID/trace": f"/api/{incident}/trace",
            "/api/keys?q=999": "/api/keys?q=999",
        }
        rows = [[name, *timed(partial(get, path))] for name, path in paths.items()]
        with chromium() as browser, Tab(browser) as tab:
            tab.page.add_init_script(STOPWATCH)
            tab.open(service.url)
            for name, path in {"The overview": "", "An incident's headline": incident}.items():
                draw = partial(seconds_to_draw, tab, f"{service.url}/{path}")
                rows.append([f"{name}, in Chromium", *median_and_slowest(draw)])
        filling = seconds_of(partial(wait_for_counts, site, calm_key()))
        rows.append(["/api/key, of a new calm key", *timed(lambda: get(calm_key()))])
    title = f"{committed.engine.keys:,} keys, {len(committed.open_incidents):,} open incidents"
    title += f", load average {os.getloadavg()[0]:.1f}"
    headings = ["request", "median (s)", "slowest (s)", "target (s)"]
    print_table(headings, [[*row, MOST_SECONDS] for row in rows], title)
    print(f"A calm key's counts are all there after {filling:.1f} s.")
    return max(row[2] for row in rows) <= MOST_SECONDS


def reports(folder):
    """A tenth of the events come in bursts, so that the replay has thousands of incidents."""
    random = np.random.default_rng(0)
    times, units = random.uniform(0, 365, EVENTS), random.integers(0, KEYS, EVENTS)
    bursts = np.repeat(np.arange(0, EVENTS // 10, 20), 20)
    times[: len(bursts)] = times[bursts] + random.exponential(0.02, len(bursts))
    units[: len(bursts)] = units[bursts]
    columns = {
        "at": (START + times * DAY).astype("M8[us]"),
        "unit": np.char.add("a-host-with-a-rather-long-name-", units.astype(str)),
        "group": units % 1000,
        "site": units % 50,
        "kind": random.choice(["timeout", "refused", "reset"], EVENTS),
        "age": random.exponential(100, EVENTS).round() + 1,
        "failed": random.integers(0, 2, EVENTS),
    }
    data, report, rows = folder / "events.parquet", folder / "report.html", []
    pq.write_table(pa.table(columns), data)
    for name, flags in REPORTS.items():
        command = [sys.executable, "-m", "tocsin", *flags.split(), data, "--report", report]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stderr)
        with chromium() as browser, Tab(browser) as tab:
            tab.open(report.as_uri())
            rows.append([name, report.stat().st_size / 1e6, len(tab.errors)])
    title = f"{EVENTS:,} rows; the target is under {MOST_BYTES / 1e6:g} MB"
    print_table(["report", "size (MB)", "console errors"], rows, title)
    return all(size * 1e6 < MOST_BYTES and not errors for _, size, errors in rows)


def main():
    parts = {"answers": answers, "reports": reports}
    if not set(wanted := sys.argv[1:] or parts) <= set(parts):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        met = [parts[name](Path(folder)) for name in wanted]
    sys.exit(int(not all(met)))


if __name__ == "__main__":
    main()

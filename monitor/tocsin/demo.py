"""A simulated fleet, written to a file that the real service follows."""

from dataclasses import replace
from itertools import cycle
from pathlib import Path

import numpy as np

from tocsin.config import Config, MonitorConfig, SourceConfig
from tocsin.refit_options import RefitConfig
from tocsin.units import DAY, HOUR, MINUTE, describe_span, format_span
from tocsin_connectors.http import is_loopback, parse_address
from tocsin_models.fleet import Fleet, Plant, Shape, Simulation, cascade, surge

MONITOR = "simulated-errors"
HISTORY_DAYS = 14
LIVE_DAYS = 2

_BIN = 10 * MINUTE
_SERVICES = (
    *("checkout", "search", "payments", "login", "catalog", "cart", "shipping", "reviews"),
    *("images", "email", "billing", "inventory"),
)
_FLEET = Fleet(
    keys=len(_SERVICES),
    bins=(HISTORY_DAYS + LIVE_DAYS) * DAY // _BIN,
    bin_width=_BIN,
    median_rate=6.0,
    rate_spread=0.5,
    daily=0.8,
)
# A second cohort: workers that retry, so that in them it is usual for errors to come in bursts.
_WORKERS = ("indexer", "mailer", "thumbnailer", "exporter", "scheduler", "archiver")
_BURSTY = replace(_FLEET, keys=len(_WORKERS), median_rate=2.0, branching=0.5, lag=2.0 * MINUTE)
HISTORY_BINS = HISTORY_DAYS * DAY // _BIN

# The hour of the live days at which each begins, its shape, and what a person would call it.
_STORIES: tuple[tuple[int, Shape, str], ...] = (
    (3, surge(8.0, bins=6), "surges at night"),
    (12, surge(0.0, bins=12), "falls silent at noon"),
    (20, cascade(0.9, bins=9), "has errors that set off more errors"),
    (34, surge(2.0, bins=24), "runs at twice its rate"),
)
_CLUSTERS = dict(zip(_SERVICES + _WORKERS, cycle(("north", "west", "south"))))
# A bad release in one cluster, which no service's own count shows as well as the cluster's.
_VERSIONS, _RELEASE_ERRORS, _RELEASE_LASTS = ("4.8", "4.9", "5.0"), 320, 2 * HOUR
_RELEASE_AT = _FLEET.time_of(HISTORY_BINS + 43 * HOUR // _BIN)


class Demo:
    """Two weeks of a daily rhythm, then two days with planted incidents."""

    def __init__(self, folder: Path, seed: int) -> None:
        self._folder = folder
        self._file = folder / "simulated-events.jsonl"
        self._file.touch()
        busiest = np.argsort(-Simulation(_FLEET, seed).rates).tolist()
        self._plants = [
            Plant(key, HISTORY_BINS + hour * HOUR // _BIN, shape)
            for key, (hour, shape, _) in zip(busiest, _STORIES, strict=False)
        ]
        steady = Simulation(_FLEET, seed, self._plants).events()
        bursty = Simulation(_BURSTY, seed + 1).events()
        random = np.random.default_rng(seed)
        faulty = _RELEASE_AT + random.integers(_RELEASE_LASTS, size=_RELEASE_ERRORS)
        times = np.concatenate([steady.time, bursty.time, faulty])
        west = random.choice([at for at in _SERVICES if _CLUSTERS[at] == "west"], len(faulty))
        names = np.take(_SERVICES, steady.key), np.take(_WORKERS, bursty.key), west
        versions = random.choice(_VERSIONS, len(times), p=(0.27, 0.7, 0.03))
        versions[-len(faulty) :] = _VERSIONS[-1]
        order = np.argsort(times, kind="stable")
        self._times, self._versions = times[order], versions[order]
        self._names = np.concatenate(names)[order]
        self.bins = _FLEET.bins
        self.written = 0
        """Events so far."""

    def config(self, listen: str) -> Config:
        """The service's config."""
        monitor = MonitorConfig(
            source=SourceConfig(file=str(self._file)),
            time="time",
            key="service",
            group="cluster",
            explain="version",
            bin=format_span(_BIN),
            false_alarms="1/30d",
            clock="event",
            lateness="0s",
            idle_after="1s",
            refits={
                "cohorts": RefitConfig(model="dmhp", every="never", window="5d", max_clusters=3)
            },
        )
        state = str(self._folder / "tocsin.db")
        return Config(
            state=state,
            listen=listen,
            writable=is_loopback(parse_address(listen)[0]),
            monitors={MONITOR: monitor},
        )

    def stories(self) -> list[tuple[int, str]]:
        """When each planted incident begins, and what it is."""
        release = f"west errs in all its services on version {_VERSIONS[-1]}, for 2 h"
        of_services = [
            (
                _FLEET.time_of(plant.first_bin),
                f"{_SERVICES[plant.key]} {story}, for {describe_span(len(shape.factors) * _BIN)}",
            )
            for plant, (_, shape, story) in zip(self._plants, _STORIES, strict=True)
        ]
        return [*of_services, (_RELEASE_AT, release)]

    def write_until(self, end_bin: int) -> None:
        """Add the events before that bin to the file."""
        rows = slice(self.written, int(np.searchsorted(self._times, _FLEET.time_of(end_bin))))
        stamps = np.datetime_as_string(self._times[rows].astype("M8[us]"), "ms", "UTC")
        with self._file.open("a", encoding="utf-8") as file:
            file.writelines(
                f'{{"time": "{stamp}", "service": "{name}", "cluster": "{_CLUSTERS[name]}", '
                f'"version": "{version}"}}\n'
                for stamp, name, version in zip(
                    stamps, self._names[rows], self._versions[rows], strict=True
                )
            )
        self.written = rows.stop

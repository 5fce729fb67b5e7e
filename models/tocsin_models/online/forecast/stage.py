"""The forecast stage: owns the arrays, runs the kernel, and reviews the fleet in between."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tocsin_models.arrays import Bools, Floats, Ints
from tocsin_models.jit import whole
from tocsin_models.online.forecast import borrowing, level, rhythms, state, step, traits, visits
from tocsin_models.online.membership import Move
from tocsin_models.online.records import (
    AREA,
    COUNT,
    GROUP,
    KEY,
    NEVER,
    ROW,
    TINY,
    TOTAL,
    Records,
    Rules,
    peer_sample,
    take,
)
from tocsin_models.online.series import Cells
from tocsin_models.online.stage import Arrays, Stage, grown

_BUSY = 0.9  # the quantile of rates that a key never seen before is allowed
_FULL_POOL = 0.7  # the share in use above which it is not worth compacting
_LEAST_LEFT = 1e-3  # of a group that a key leaves: a level of 0 could never grow
_CHURN = 0.5  # departures for each false alarm allowed, above which silence is no news


class Rows(NamedTuple):
    """Forecasts. Bin i has the rows from bounds[i] to bounds[i + 1]. Valid until the next."""

    bins: Records
    bounds: Ints
    rows: Records
    points: Records
    classed: bool


class Forecast(Stage):
    """Owns levels, rhythms and dispersions, and when each series is next worth a visit."""

    NAME = "forecast"
    SERIES = state.SERIES
    SHARED = state.SHARED

    def __init__(self, rules: Rules, saved: Arrays | None = None) -> None:
        super().__init__(rules, saved)
        self._pooled = self._restored(saved, "pooled", state.SERIES, 1)
        self._pool = self._restored(saved, "pool", state.PHASE, 0)
        self._due = self._restored(saved, "due", np.dtype(np.int64), 0)
        self._fit_schedule()
        self._rows = np.empty(0, ROW)
        self._scratch = np.zeros(4, state.OUTLOOK), np.zeros(1, ROW)
        shared = self.shared
        shared["bin_width"], shared["bins_per_day"] = rules.bin_width, rules.bins_per_day
        shared["measure"], shared["occasions"] = rules.measure, rules.occasions
        shared["horizon"], shared["warm_up"] = rules.horizon, rules.warm_up

    @property
    def pooled(self) -> Records:
        """The one record of the series that the keys make together."""
        return self._pooled

    @property
    def pool(self) -> Records:
        return self._pool[: self.shared["pool_used"]]

    @property
    def due(self) -> Ints:
        return np.asarray(self._due[: self.slots])

    def arrays(self) -> Arrays:
        own = {"pooled": self._pooled, "pool": self.pool, "due": self.due}
        return super().arrays() | {f"{self.NAME}.{name}": array for name, array in own.items()}

    def reserve(self, slots: int, room: int) -> None:
        super().reserve(slots, room)
        if len(self._due) < len(self._series):
            self._fit_schedule()

    def release(self, slots: Ints) -> None:
        leaving, shared = take(self._series, slots), self.shared
        np.subtract.at(shared["bucket_rate"], slots % state.BUCKETS, leaving["peer_rate"])
        np.subtract.at(shared["bucket_keys"], slots % state.BUCKETS, leaving["peer_weight"] > 0)
        super().release(slots)
        self._due[slots] = NEVER

    def rows(self, bins: Records, cells: Cells) -> Iterator[Rows]:
        """Forecast these bins, some at a time."""
        first = 0
        while first < len(bins):
            if len(self._rows) < visits.ROWS_AT_ONCE + 2 * self.slots:
                self._rows = np.empty(visits.ROWS_AT_ONCE + 2 * len(self._series), ROW)
            if self.shared["pool_used"] + visits.NEW_PHASES > len(self._pool):
                self._pool = grown(self.pool, len(self.pool) * 5 // 4 + 2 * visits.NEW_PHASES)
            fleet = visits.Fleet(
                self._series, self._shared, self._pooled, self._pool, self._due, self._block_due,
                *self._scratch,
            )  # fmt: skip
            bounds = np.zeros(len(bins) - first + 1, np.int64)
            stop = visits.forecast(fleet, bins, cells, first, self._rows, bounds)
            bounds = bounds[: stop - first + 1]
            yield Rows(
                bins[first:stop], bounds, self._rows[: bounds[-1]], cells.points, cells.classed
            )
            first = stop

    def transfer(self, move: Move) -> None:
        """A key takes its usual count along to another group."""
        series = self.series
        if self.rules.measure == COUNT and series["tier"][move.slot] == KEY:
            for group, sign in ((series[move.source], -1), (series[move.target], 1)):
                share = series["mean_rate"][move.slot] / (group["mean_rate"] + TINY)
                factor = max(1 + sign * share, _LEAST_LEFT)
                for name in ("level", "mean_rate", "highest"):
                    group[name] *= factor

    def borrow(self, cohorts: Ints, now: int) -> None:
        """Let new and sparse keys borrow from these cohorts, which count from 1."""
        series = self.series
        is_key = (series["tier"] == KEY) & (series["active_bins"] > 0)
        is_key[TOTAL] = False
        ages = (now - series["born"]) / self.rules.bins_per_day
        if self.rules.measure == COUNT and self.rules.bins_per_day > 1:
            borrowing.borrow(
                series, self._pooled[0], self._pool, np.where(is_key, cohorts, -1), ages
            )

    def usual(self, slot: int, bins: Records) -> tuple[Floats, Floats]:
        """What a series' forecast, as it now stands, gives these bins: mean and dispersion."""
        expected = np.empty(len(bins))
        _usual(
            self._series[slot : slot + 1], self._pooled, self._shared, self._pool, bins, expected
        )
        return expected, np.full(len(bins), max(float(self.series[slot]["dispersion"][0]), 1.0))

    def is_expected(self, slots: Ints, now: int) -> Bools:
        """Whether each series has been regular, and may still come back."""
        series = self.series
        missed = (now - series["last_event"][slots]) * series["mean_rate"][slots]
        regular = series["active_bins"][slots] >= visits.REGULAR
        return np.asarray(regular & (missed < step.MISSED_FOR_GOOD))

    def review(self, now: int, seen: int) -> None:
        if seen <= 1:
            return
        everyone = peer_sample(self.series[:seen])
        for tier in (GROUP, AREA, KEY):
            sample = take(everyone, np.minimum(everyone["tier"], GROUP) == tier)
            regular = take(sample, sample["active_bins"] >= visits.REGULAR)
            traits.review(self.shared["prior"][tier], regular)
        self._compact_pool()
        if self.rules.measure != COUNT:
            return  # A new key may have any ratio or value, and one that stops is only unknown.
        known = regular if len(regular) else take(sample, sample["active_bins"] > 0)
        if len(known):
            self.shared["typical_rate"] = np.quantile(known["mean_rate"], _BUSY, method="higher")
        self._count_departures(sample, now)

    def _count_departures(self, sample: Records, now: int) -> None:
        """Where keys stop for good more often than the budget allows, that is what is usual."""
        silent, window = now - sample["last_event"], min(now, 4 * self.rules.budget_bins)
        lived = sample["last_event"] - sample["born"]
        stopped = (silent * sample["mean_rate"] > step.MISSED_FOR_GOOD) & (silent <= window)
        stopped &= (lived >= visits.REGULAR) & (silent > self.rules.horizon / 8)
        days = np.unique(sample["last_event"][stopped] // max(window // 64, 1))
        self.shared["churning"] = len(days) >= max(3, _CHURN * window / self.rules.budget_bins)

    def _compact_pool(self) -> None:
        """Close the holes that rhythms leave when they are given up."""
        if self.shared["pool_used"] < visits.NEW_PHASES:
            return
        owners = [each["rhythms"] for each in (self._pooled, self.series)]
        sizes = np.concatenate([owner["phases"].ravel() for owner in owners]).astype(np.int64)
        if sizes.sum() > _FULL_POOL * self.shared["pool_used"]:
            return
        firsts = np.concatenate([owner["first"].ravel() for owner in owners])
        moved = np.cumsum(sizes) - sizes
        self._pool = self._pool[np.repeat(firsts - moved, sizes) + np.arange(sizes.sum())]
        self.shared["pool_used"] = sizes.sum()
        owners[0]["first"], owners[1]["first"] = np.split(moved.reshape(-1, state.RHYTHMS), [1])

    def _fit_schedule(self) -> None:
        due = np.full(-(-len(self._series) // visits.BLOCK) * visits.BLOCK, NEVER)
        due[: len(self._due)] = self._due
        self._due, self._block_due = due, due.reshape(-1, visits.BLOCK).min(axis=1)


@whole
def _usual(
    series: Records, pooled: Records, shared: Records, pool: Records, bins: Records, out: Floats
) -> None:
    for index in range(len(bins)):
        out[index] = bins[index].length
        if series[0].tier == AREA:
            out[index] *= series[0].mean_rate
            continue
        follows = pooled[0].active_bins > 0 and not series[0].independent
        for each in (series[0], pooled[0]):
            shape = rhythms.factor_at(each, shared[0], pool, bins[index], each.clock_offset)
            out[index] *= each.level * level.medium_factor(each) * shape
            if not follows:
                break

"""Simulated fleets: keyed event streams whose true rates and incidents are known.

>>> fleet = Fleet(keys=20, bins=14 * 24, daily=1.0, weekend=0.5)
>>> plants = plant_each(fleet, surge(3.0, bins=6), seed=1, after=7 * 24)
>>> events = Simulation(fleet, seed=1, plants=plants).events()
>>> bool((np.diff(events.time) >= 0).all())
True
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import lcm
from typing import NamedTuple

import numpy as np

from tocsin_models.arrays import Floats, Ints
from tocsin_models.errors import DataError

_SECOND = 1_000_000
_MINUTE = 60 * _SECOND
_HOUR = 60 * _MINUTE
_DAY = 24 * _HOUR
_FIRST_MONDAY_OF_2026 = 20_458 * _DAY
_EPOCH_WEEKDAY = 3
_PEAK_HOUR = 14
_CELLS_PER_SLICE = 500_000


@dataclass(frozen=True)
class Fleet:
    """What is usual for a set of keys. The options compose. Times are microseconds, in UTC."""

    keys: int = 200
    bins: int = 90 * 24
    bin_width: int = _HOUR
    """Rates are constant within a bin."""
    start: int = _FIRST_MONDAY_OF_2026
    median_rate: float = 2.0
    """Events in a bin, for the median key, averaged over a weekday."""
    rate_spread: float = 1.0
    """The standard deviation of the keys' log rates."""
    daily: float = 0.0
    """The daily shape is exp(daily * cos), scaled to average 1, with its peak at 14:00."""
    weekend: float = 1.0
    """The factor on Saturdays and Sundays."""
    profile: Callable[[Ints], Floats] | None = None
    """A further factor for all keys, from the times of the middles of bins."""
    drift: float = 0.0
    """The standard deviation, over keys, of the steady change in log rate from start to end."""
    lifetime: float | None = None
    """Keys come and go: each lives for an exponential time with this mean, in bins."""
    dispersion: float = 0.0
    """Negative binomial counts, with variance mean + dispersion * mean**2."""
    noise: float = 0.0
    """The log standard deviation of a log-normal factor drawn afresh for each key and bin."""
    day_noise: float = 0.0
    """The same for a factor drawn for each key and day."""
    wander: float = 0.0
    """The log standard deviation of an autoregressive factor on each key's level."""
    wander_bins: float = 48.0
    """The correlation time of that factor."""
    branching: float = 0.0
    """Habitual bursts: the events that each event sets off. The mean rate stays the same."""
    lag: float = 10.0 * _MINUTE
    """The mean of the exponential delay from an event to one that it sets off."""
    resolution: int = 1
    """Stamps are rounded down to a multiple of this."""
    midnight_share: float = 0.0
    """The share of events stamped at the start of their day, as when the hour is unknown."""
    type_shares: tuple[float, ...] = ()
    """The relative frequency of each event type. Empty: events have no type."""

    def __post_init__(self) -> None:
        if min(self.keys, self.bins, self.bin_width, self.resolution) < 1:
            raise DataError("keys, bins, bin_width and resolution must each be at least 1")
        _require_subcritical(self.branching)

    def time_of(self, bin: int) -> int:
        """The start of a bin."""
        return self.start + bin * self.bin_width

    @property
    def end(self) -> int:
        """The end of the last bin."""
        return self.time_of(self.bins)


@dataclass(frozen=True)
class Shape:
    """How a key leaves its habits."""

    factors: tuple[float, ...]
    """The factor on its rate in each bin of the incident."""
    branching: float = 0.0
    """If above zero, this replaces the fleet's branching during the incident."""
    cluster_events: int = 0
    """Extra events, packed into `cluster_span` somewhere in the first bin."""
    cluster_span: int = 0

    def __post_init__(self) -> None:
        _require_subcritical(self.branching)


class Plant(NamedTuple):
    """An incident planted on a key, from the start of a bin."""

    key: int
    first_bin: int
    shape: Shape

    @property
    def end_bin(self) -> int:
        """The first bin after the incident."""
        return self.first_bin + len(self.shape.factors)


class Events(NamedTuple):
    """Events in time order. Every later event of the stream is stamped at or after `until`."""

    time: Ints
    key: Ints
    type: Ints | None
    until: int


def surge(factor: float, bins: int) -> Shape:
    """The rate times a factor: below 1 it is a drop, and 0 is silence."""
    return Shape((factor,) * bins)


def switching(factor: float, on: int, off: int, repeats: int) -> Shape:
    """The rate times a factor for `on` bins, then usual for `off` bins, repeatedly."""
    return Shape(((factor,) * on + (1.0,) * off) * (repeats - 1) + (factor,) * on)


def cascade(branching: float, bins: int) -> Shape:
    """For a while each event sets off others, which do the same."""
    return Shape((1.0,) * bins, branching=branching)


def cluster(events: int, span: int) -> Shape:
    """Extra events close together inside one bin."""
    return Shape((1.0,), cluster_events=events, cluster_span=span)


def plant_each(
    fleet: Fleet, shape: Shape, seed: int, after: int = 0, margin: int = 0
) -> list[Plant]:
    """One incident for each key, from bin `after` on, ending `margin` bins or more from the end."""
    latest = fleet.bins - len(shape.factors) - margin
    if latest < after:
        raise DataError(f"the incident does not fit after bin {after}: simulate more bins")
    starts = np.random.default_rng([seed, 2]).integers(after, latest + 1, fleet.keys)
    return [Plant(key, int(start), shape) for key, start in enumerate(starts)]


class Simulation:
    """One draw of a fleet. A seed gives the same keys with or without planted incidents."""

    def __init__(self, fleet: Fleet, seed: int = 0, plants: Sequence[Plant] = ()) -> None:
        for plant in plants:
            if not 0 <= plant.key < fleet.keys:
                raise DataError(f"cannot plant on key {plant.key}: use 0 to {fleet.keys - 1}")
        self.fleet, self.seed, self.plants = fleet, seed, tuple(plants)
        random = np.random.default_rng([seed, 0])
        self.rates: Floats = fleet.median_rate * random.lognormal(0, fleet.rate_spread, fleet.keys)
        self._slopes = random.normal(0, fleet.drift, fleet.keys)
        self.first_bins, self.end_bins = _draw_lives(fleet, random)

    def expected(self, first_bin: int = 0, end_bin: int | None = None) -> Floats:
        """The mean count by bin (rows) and key, without noise, rounding or planted incidents.

        With habitual bursts it is exact only where the rate changes little within their lag.
        """
        fleet = self.fleet
        bins = np.arange(first_bin, fleet.bins if end_bin is None else end_bin)
        season = _season(fleet, fleet.start + bins * fleet.bin_width + fleet.bin_width // 2)
        expected = np.outer(season, self.rates)
        if fleet.drift:
            expected *= np.exp(np.outer((bins + 0.5) / fleet.bins - 0.5, self._slopes))
        if fleet.lifetime is not None:
            expected *= (self.first_bins <= bins[:, None]) & (bins[:, None] < self.end_bins)
        return expected

    def slices(self) -> Iterator[Events]:
        """The stream in consecutive pieces, so that a large fleet needs little memory."""
        sampler = _Sampler(self)
        step = _slice_bins(self.fleet)
        for first_bin in range(0, self.fleet.bins, step):
            yield sampler.draw(first_bin, min(first_bin + step, self.fleet.bins))

    def events(self) -> Events:
        """The whole stream."""
        pieces = list(self.slices())
        types = [piece.type for piece in pieces if piece.type is not None]
        return Events(
            time=np.concatenate([piece.time for piece in pieces]),
            key=np.concatenate([piece.key for piece in pieces]),
            type=np.concatenate(types) if types else None,
            until=pieces[-1].until,
        )

    def counts(self) -> Ints:
        """The stream's events counted by bin (rows) and key."""
        fleet, events = self.fleet, self.events()
        cells = (events.time - fleet.start) // fleet.bin_width * fleet.keys + events.key
        return np.bincount(cells, minlength=fleet.bins * fleet.keys).reshape(-1, fleet.keys)


class _Sampler:
    """Draws consecutive slices, and holds what one leaves to the next."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation, self.fleet = simulation, simulation.fleet
        self.random = np.random.default_rng([simulation.seed, 1])
        self.level = self.random.normal(0, self.fleet.wander, self.fleet.keys)
        self.pending: Ints = np.empty((2, 0), np.int64)
        """Times and keys of events that were set off, but fall in a later slice."""

    def draw(self, first_bin: int, end_bin: int) -> Events:
        fleet = self.fleet
        rate = self.simulation.expected(first_bin, end_bin) * (1 - fleet.branching)
        self._add_noise(rate, first_bin)
        branching = np.full(rate.shape, fleet.branching)
        clusters = []
        for plant in self.simulation.plants:
            low, high = max(plant.first_bin, first_bin), min(plant.end_bin, end_bin)
            if low < high:
                cells = slice(low - first_bin, high - first_bin), plant.key
                rate[cells] *= plant.shape.factors[low - plant.first_bin : high - plant.first_bin]
                branching[cells] = plant.shape.branching or fleet.branching
                if plant.shape.cluster_events and low == plant.first_bin:
                    clusters.append(self._cluster(plant))
        events = np.hstack([self._background(rate, first_bin), *clusters])
        if branching.any() or self.pending.size:
            events = self._with_descendants(events, branching, first_bin)
        return self._stamp(events, fleet.time_of(end_bin))

    def _add_noise(self, rate: Floats, first_bin: int) -> None:
        """Multiply by random factors whose mean is 1."""
        fleet, random = self.fleet, self.random
        if fleet.dispersion:
            rate *= random.gamma(1 / fleet.dispersion, fleet.dispersion, rate.shape)
        if fleet.noise:
            rate *= random.lognormal(-(fleet.noise**2) / 2, fleet.noise, rate.shape)
        if fleet.day_noise:
            days = (fleet.start + (first_bin + np.arange(len(rate))) * fleet.bin_width) // _DAY
            for day in np.unique(days):
                # A day may lie in two slices, so its factors come from a generator of its own.
                own = np.random.default_rng([self.simulation.seed, 3, day % 2**32])
                mean = -(fleet.day_noise**2) / 2
                rate[days == day] *= own.lognormal(mean, fleet.day_noise, fleet.keys)
        if fleet.wander:
            kept = np.exp(-1 / fleet.wander_bins)
            steps = random.normal(0, fleet.wander * np.sqrt(1 - kept**2), rate.shape)
            for row, step in zip(rate, steps, strict=True):
                self.level = kept * self.level + step
                row *= np.exp(self.level - fleet.wander**2 / 2)

    def _background(self, rate: Floats, first_bin: int) -> Ints:
        fleet = self.fleet
        counts = self.random.poisson(rate)
        starts = fleet.time_of(first_bin) + np.arange(len(rate)) * fleet.bin_width
        time = np.repeat(starts, counts.sum(axis=1))
        time += self.random.integers(0, fleet.bin_width, len(time))
        key = np.repeat(np.tile(np.arange(fleet.keys), len(rate)), counts.ravel())
        return np.stack([time, key])

    def _cluster(self, plant: Plant) -> Ints:
        size = plant.shape.cluster_events
        span = min(max(plant.shape.cluster_span, 1), self.fleet.bin_width)
        offset = self.random.integers(0, self.fleet.bin_width - span + 1)
        time = self.fleet.time_of(plant.first_bin) + offset + self.random.integers(0, span, size)
        return np.stack([time, np.full(size, plant.key)])

    def _with_descendants(self, events: Ints, branching: Floats, first_bin: int) -> Ints:
        """A Hawkes process by its generations (Hawkes and Oakes)."""
        fleet = self.fleet
        start, end = fleet.time_of(first_bin), fleet.time_of(first_bin + len(branching))
        generation = np.hstack([events, self.pending])
        now, later = [generation[:, :0]], [generation[:, :0]]
        while generation.size:
            due = generation[0] < end
            later.append(generation[:, ~due])
            parents = generation[:, due]
            now.append(parents)
            mean_children = branching[(parents[0] - start) // fleet.bin_width, parents[1]]
            generation = np.repeat(parents, self.random.poisson(mean_children), axis=1)
            delays = self.random.exponential(fleet.lag, len(generation[0]))
            generation[0] += delays.astype(np.int64)
        self.pending = np.hstack(later)
        return np.hstack(now)

    def _stamp(self, events: Ints, until: int) -> Events:
        fleet = self.fleet
        time, key = events
        if fleet.resolution > 1:
            time -= (time - fleet.start) % fleet.resolution
        if fleet.midnight_share:
            unknown = self.random.random(len(time)) < fleet.midnight_share
            time[unknown] -= (time[unknown] - fleet.start) % _DAY
        # Only a stable sort orders many ties alike on every processor.
        tied = fleet.resolution > 1 or fleet.midnight_share > 0
        order = np.argsort(time, kind="stable" if tied else None)
        types = None
        if fleet.type_shares:
            shares = np.divide(fleet.type_shares, sum(fleet.type_shares))
            types = self.random.choice(len(shares), len(time), p=shares)
        return Events(time[order], key[order], types, until)


def _require_subcritical(branching: float) -> None:
    if not 0 <= branching < 1:
        raise DataError(f"branching {branching} would never die out: use 0 or more, below 1")


def _season(fleet: Fleet, times: Ints) -> Floats:
    angle = 2 * np.pi * ((times - _PEAK_HOUR * _HOUR) % _DAY) / _DAY
    season: Floats = np.exp(fleet.daily * np.cos(angle)) / np.i0(fleet.daily)
    season[(times // _DAY + _EPOCH_WEEKDAY) % 7 >= 5] *= fleet.weekend
    return season if fleet.profile is None else season * fleet.profile(times)


def _draw_lives(fleet: Fleet, random: np.random.Generator) -> tuple[Ints, Ints]:
    """Each key's first bin and the bin after its last, with a steady number alive on average."""
    if fleet.lifetime is None:
        return np.zeros(fleet.keys, np.int64), np.full(fleet.keys, fleet.bins)
    births = np.maximum(random.uniform(-fleet.lifetime, fleet.bins, fleet.keys), 0).astype(np.int64)
    lives = np.ceil(random.exponential(fleet.lifetime, fleet.keys)).astype(np.int64)
    return births, np.minimum(births + lives, fleet.bins)


def _slice_bins(fleet: Fleet) -> int:
    """Slices end where no rounding can move a later event back across the cut."""
    grain = lcm(fleet.bin_width, fleet.resolution, _DAY if fleet.midnight_share else 1)
    step = grain // fleet.bin_width
    return step * max(1, _CELLS_PER_SLICE // (fleet.keys * step))

"""Cohorts by how events set each other off.

DMHP sees events as the Hawkes detector does. It has the detector's two kernels, with mean lags of a
fifth of a bin and of two bins, and a third of 20 bins that takes up drifting levels. Rounding of
stamps is undone, time follows the fleet's daily and weekly rhythm, and a key's incidents are cut
out. Beyond 16 types, the rarest are merged.

The mixture only sorts the keys. Each cohort's branching is then fitted to its members alone, with a
level for every key. A weight within 2.5 standard errors of zero is dropped.
"""

from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tocsin.refits.branching import branching
from tocsin.refits.results import BRANCHING, Result
from tocsin.refits.rhythm import Rhythm
from tocsin.refits.study import Material, Traits, figure
from tocsin.refits.window import Window
from tocsin.units import DAY
from tocsin_models.arrays import Bools, Floats
from tocsin_models.dmhp import DMHP
from tocsin_models.online.evidence import hawkes
from tocsin_models.sequences import Sequences
from tocsin_models.trust import Trust

# Per bin. It takes up drifting levels, which the detector leaves to its baseline and which would
# otherwise pass for branching.
_LEVEL_DECAY = 0.05
_NEWCOMER_NATS = 7.0


class _Fit:
    """A mixture, which sorts the keys, and what sets off what among each cluster's members."""

    def __init__(self, mixture: DMHP, sequences: Sequences) -> None:
        self.mixture, self._sequences = mixture, sequences

    @cached_property
    def links(self) -> Floats:
        """By cluster, triggered type, trigger and kernel."""
        return self._branching(self._sequences)

    @cached_property
    def weights(self) -> Floats:
        """By cluster and kernel, for all types as one: many faint links can add up to much."""
        sequences = self._sequences
        untyped = replace(sequences, types=np.zeros_like(sequences.types), type_names=[0])
        return (self._branching(untyped) if sequences.type_names[1:] else self.links)[:, 0, 0]

    def to_dict(self) -> dict[str, Any]:
        return self.mixture.to_dict() | {"links": self.links.tolist()}

    def _branching(self, sequences: Sequences) -> Floats:
        labels, decays = self.mixture.labels_, np.asarray(self.mixture.decays_)
        clusters = range(self.mixture.n_clusters_)
        found = np.array([branching(sequences, labels == each, decays) for each in clusters])
        found[..., len(BRANCHING) :] = 0
        return found


def with_links(result: Result) -> DMHP:
    """The result's mixture, with the branching that its cohorts are described by, to draw."""
    model = DMHP.from_dict(result.fitted)
    model.branching_ = np.array(result.fitted["links"])
    model.infectivity_ = model.branching_.sum(axis=-1)
    return model


class DmhpStudy:
    """Sees events as the Hawkes detector does, so that the weights of its kernels carry over.

    Stamps have their rounding undone, time follows the fleet's rhythm, and a key's incidents are
    cut out of its time, lest they teach the detector that they are usual.
    """

    def __init__(self, material: Material) -> None:
        self._material = material
        self._window = window = Window(material, typed=True)
        self.keys, self.events = window.keys, window.events
        self.start, self.end = window.start, window.end
        self._counts = np.bincount(window.owners, minlength=len(self.keys))
        # A key is new only if it is too busy to have been there unseen.
        born = np.clip(window.first_seen, self.start, self.end - 1)
        surprise = self._counts * np.log((self.end - self.start) / (self.end - born))
        self._starts = np.where(surprise > _NEWCOMER_NATS, born, self.start)
        self._decays = np.array([*hawkes.DECAYS, _LEVEL_DECAY]) * DAY / material.bin_width
        self._everyone = np.ones(len(self.keys), bool)
        window.spread_stamps(_step(window), material.seed)
        self._rhythm = Rhythm(window.times, self.start, self.end)
        self._days = self._rhythm.days(window.times)
        self._cuts = self._cut_incidents()

    def fit(self, until: int, executor: Executor | None) -> _Fit:
        model = DMHP(
            **self._material.config.cluster_options(),
            min_cluster_size=2,
            basis="exponential",
            decays=self._decays.tolist(),
            period=None,
            # Time starts anew with each window, so an old model's trend would not carry over.
            trend=False,
            random_state=self._material.seed,
        )
        sequences = self._sequences(self._everyone, until)
        return _Fit(model.fit(sequences, executor=executor), sequences)

    def validate(self, model: _Fit, executor: Executor | None) -> Trust:
        return model.mixture.validate(self._sequences(self._everyone, self.end), executor=executor)

    def revive(self, result: Result) -> _Fit:
        return _Fit(DMHP.from_dict(result.fitted), self._sequences(self._everyone, self.end))

    def log_likelihood(self, model: _Fit, units: Bools, until: int) -> float:
        sequences = self._sequences(units, until)
        return model.mixture.score(sequences) * len(sequences) if len(sequences) else 0.0

    def memberships(self, model: _Fit) -> Floats:
        return model.mixture.memberships_

    def describe(self, model: _Fit, cluster: int, members: Bools) -> Traits:
        window, types = self._window, self._window.type_names
        rate = self._counts[members].sum() / ((self.end - self._starts[members]) / DAY).sum()
        share = min(float(model.weights[cluster].sum()), 1.0)
        summary = f"{figure(rate)} events a key a day, {share:.0%} set off by earlier ones"
        mix = np.bincount(window.types[members[window.owners]], minlength=len(types))
        # By triggered type and trigger: the share of all events that arise this way.
        strengths = model.links[cluster].sum(axis=2) * mix / max(mix.sum(), 1)
        if len(types) > 1 and strengths.max() >= 0.05:
            effect, cause = np.unravel_index(strengths.argmax(), strengths.shape)
            summary += f"; mostly {types[effect]} by {types[cause]}"
        weights = dict(zip(BRANCHING, model.weights[cluster].tolist(), strict=False))
        return Traits(float(rate), {"baseline": float(rate) * (1 - share), **weights}, summary)

    def _sequences(self, units: Bools, until: int) -> Sequences:
        end = float(self._rhythm.days(until))
        starts, ends = self._rhythm.days(self._starts), np.full(len(self.keys), end)
        for unit, first, last in self._cuts:
            ends[unit] -= max(min(last, end) - first, 0)
        ends = np.maximum(ends, starts)
        return self._window.sequences(units & (self._starts < until), self._days, starts, ends)

    def _cut_incidents(self) -> list[tuple[int, float, float]]:
        """Drop the events of incidents and close the gaps. Returns each cut's key and days."""
        units = {key: unit for unit, key in enumerate(self.keys)}
        free_from, whole, cuts = self._starts.copy(), self._days.copy(), []
        for key, start, end in sorted(self._material.incidents):
            if (unit := units.get(key)) is not None and end > free_from[unit]:
                first, last = self._rhythm.days(np.array([max(start, free_from[unit]), end]))
                rows = slice(*np.searchsorted(self._window.owners, [unit, unit + 1]))
                days, before = self._days[rows], whole[rows]
                days[before >= first] -= last - first
                days[(before >= first) & (before < last)] = np.nan
                free_from[unit] = end
                cuts.append((unit, first, last))
        return cuts


def _step(window: Window) -> int:
    """What all stamps were rounded to, up to a day."""
    return int(np.gcd(np.gcd.reduce(window.times - window.times[0]), DAY))

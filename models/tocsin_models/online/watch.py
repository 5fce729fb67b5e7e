"""A monitor's series under watch: runs the stages in order, and reviews them in between."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from tocsin_models.arrays import Ints
from tocsin_models.online.attribution import Attribution
from tocsin_models.online.causes import Causes, Circles, Relations
from tocsin_models.online.evidence import DETECTORS
from tocsin_models.online.evidence.detector import Detector
from tocsin_models.online.evidence.hawkes import Hawkes
from tocsin_models.online.evidence.nowcast import Nowcast
from tocsin_models.online.forecast.stage import Forecast, Rows
from tocsin_models.online.incidents import RECOVERED, Incidents, Outcome
from tocsin_models.online.membership import Membership
from tocsin_models.online.rarity import Rarity
from tocsin_models.online.readings import Readings
from tocsin_models.online.records import CASE, COUNT, NEVER, Events, Record, Records, Rules, take
from tocsin_models.online.series import Series
from tocsin_models.online.stage import Arrays, Stage

_FIRST_REVIEWS = 4  # bins apart. Reviews then thin out, as each bin adds less to what is known.
_LOANS_A_DAY = 12  # how often new keys may borrow from the cohorts of a refit
_LATEST_REVIEWS = 96, 1024


class Block(NamedTuple):
    """All that the stages made of some bins, for whoever wants to chart or add them up."""

    rows: Rows
    cases: Records
    ratings: Records
    outcome: Outcome


class Watch:
    """The state of every series, by slot. Slot 0 is the total, or the only series."""

    def __init__(self, rules: Rules, saved: Arrays | None = None) -> None:
        """Start afresh, or go on from what `arrays()` gave."""
        self.rules = rules
        self.series = Series(rules, saved)
        self.membership = Membership(rules, saved)
        self.circles = Circles(rules, saved)
        self.forecast = Forecast(rules, saved)
        self.detectors: dict[str, Detector] = {kind.NAME: kind(rules, saved) for kind in DETECTORS}
        if rules.delayed:
            self.detectors["rate"] = Nowcast(rules, saved)
        self.rarity = Rarity(rules, saved)
        self.causes = Causes(rules, saved)
        self.incidents = Incidents(rules, saved)
        self.attribution = Attribution(rules, saved)
        self.readings = Readings(rules, saved)
        self.observers: list[Callable[[Block], None]] = []
        self.now: int = int(saved["clock"][0]) if saved else 0
        """The number of bins that have closed."""
        self._reviewed: int = int(saved["clock"][1]) if saved else 0
        self._loan_step = max(round(rules.bins_per_day / _LOANS_A_DAY), 1)
        self._room = self.slots
        self.reserve(self.slots, self.slots)

    def close(self, bins: Records, events: Events) -> Iterator[Record]:
        """Close these bins, and yield the news of incidents.

        While the caller has control, `now` and the attribution stand as that news' bin left them.
        """
        bounds = np.searchsorted(events.times, np.append(bins["start"], bins["end"][-1:]))
        bins["number"], first = self.now + np.arange(len(bins)), 0
        while first < len(bins):
            review_at = self._next_review()
            loan_at = (
                (self.now // self._loan_step + 1) * self._loan_step
                if self.hawkes.has_cohorts
                else NEVER
            )
            stop = min(first + min(review_at, loan_at) - self.now, len(bins))
            steady = self.membership.steady_bins(self.now, events, bounds[first : stop + 1])
            stop = first + max(steady, 1)
            known = events if steady else self._follow_moves(events, *bounds[first : stop + 1])
            related = Relations(self.membership.parents, self.circles.circles)
            cells = self.series.count(
                bins[first:stop], known, bounds[first : stop + 1], related.parents
            )
            for rows in self.forecast.rows(bins[first:stop], cells):
                cases = self._evidence(rows)
                ratings = self.rarity.rate(rows, cases)
                explained = self.causes.reasons(rows, cases, ratings, related)
                outcome = self.incidents.decide(rows, cases, ratings, explained)
                yield from self._report(Block(rows, cases, ratings, outcome))
            if self.now == review_at:
                for stage in self._stages():
                    stage.review(self.now, int(self.series.shared["seen"]))
                self._reviewed = self.now
            if self.now == loan_at:
                self.forecast.borrow(self.hawkes.series["cohort"].astype(np.int64), self.now)
            first = stop

    @property
    def slots(self) -> int:
        return self.series.slots

    @property
    def hawkes(self) -> Hawkes:
        detector = self.detectors["hawkes"]
        assert isinstance(detector, Hawkes)
        return detector

    def arrays(self) -> Arrays:
        """Views of the whole state."""
        arrays: Arrays = {"clock": np.array([self.now, self._reviewed])}
        for stage in self._stages():
            arrays |= stage.arrays()
        return arrays

    def reserve(self, slots: int, most: int) -> None:
        """Make room for that many slots. `most` limits the spare room."""
        if slots > self._room:
            # Moving holds the old and the new at once, so the last moves are made in one.
            self._room = max(slots, most if 4 * self._room >= most else 2 * self._room)
        for stage in self._stages():
            stage.reserve(slots, self._room)

    def release(self, slots: Ints) -> None:
        """Forget these keys."""
        for stage in self._stages():
            stage.release(slots)

    def _stages(self) -> list[Stage]:
        later = self.rarity, self.causes, self.incidents, self.attribution, self.readings
        first = self.series, self.membership, self.circles, self.forecast
        return [*first, *self.detectors.values(), *later]

    def _follow_moves(self, events: Events, first: int, stop: int) -> Events:
        """A move may fall anywhere in its bin, so the two groups' counts are unknown in it."""
        moves = self.membership.move(events, slice(first, stop), self.series.series["active_bins"])
        for move in moves:
            self.forecast.transfer(move)
        groups = np.array([move[1:] for move in moves], np.int64)
        unknown = np.union1d(
            events.unknown, groups if self.rules.measure == COUNT else events.unknown
        )
        unknown.flags.writeable = events.unknown.flags.writeable
        return events._replace(unknown=unknown)

    def _evidence(self, rows: Rows) -> Records:
        """Every detector's cases, in order of row."""
        parts = [
            each.cases(rows)
            for name, each in self.detectors.items()
            if name in self.rules.detectors
        ]
        cases = np.concatenate([part.view((np.void, CASE.itemsize)) for part in parts]).view(CASE)
        if len(self.rules.directions) == 1:
            cases = take(cases, self.rules.watched[cases["channel"]])
        return take(cases, np.argsort(cases["row"], kind="stable"))

    def _report(self, block: Block) -> Iterator[Record]:
        self.readings.note(block.rows, block[1:], self.hawkes.intensities, self.series.series)
        for observer in self.observers:
            observer(block)
        rows, in_incident = block.rows, block.outcome.in_incident
        noted, taken, first = in_incident.copy(), 0, int(rows.bins["number"][0])
        noted[block.cases["row"]] = True
        for news in block.outcome.news:
            self.now = int(news["bin"]) + 1
            if (stop := int(rows.bounds[self.now - first])) > taken:
                self.attribution.add(rows, slice(taken, stop), noted, in_incident)
                taken = stop
            yield news
            if news["kind"] >= RECOVERED:
                self.attribution.end(int(news["slot"]))
        self.attribution.add(rows, slice(taken, None), noted, in_incident)
        self.now = first + len(rows.bins)

    def _next_review(self) -> int:
        last, rules = self._reviewed, self.rules
        longest = min(max(rules.budget_bins / 4, _LATEST_REVIEWS[0]), _LATEST_REVIEWS[1])
        following = last + int(max(min(last / 6, longest), _FIRST_REVIEWS))
        following = min(following, rules.warm_up) if last < rules.warm_up else following
        return int(max(following, self.now + 1))

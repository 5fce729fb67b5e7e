"""The stages of rarity, causes and incidents, each alone."""

import numpy as np
import pytest

from tests.models.online.driving import NO_PARENTS, cases_of, ratings_of, rows_of, stage
from tocsin_models.online import incidents, pooled_tail
from tocsin_models.online.causes import Causes, Relations
from tocsin_models.online.rarity import Rarity
from tocsin_models.online.records import RATE_DOWN, RATE_UP, REASONS


@pytest.mark.parametrize("scale", [1.0, 1.6, 2.5])
def test_the_fitted_threshold_is_passed_as_often_as_allowed(scale):
    tails = np.zeros((2, 5), pooled_tail.TAIL)
    tails["rows"], tails["series"], tails["allowed"] = 1e6, 100, 1e-3
    for peak in pooled_tail.LOWEST + np.random.default_rng(1).exponential(scale, 30_000):
        pooled_tail.move(tails.view(np.recarray)[1, 0], 0.0, peak)
    pooled_tail.fit(tails)
    passing = 30_000 * np.exp((pooled_tail.LOWEST - tails["threshold"][1, 0]) / scale)
    assert passing == pytest.approx(10, rel=0.3)


def rated(sizes):
    """The ratings of spikes of these sizes, 50 bins apart, where 5 events are usual."""
    spikes = [
        (50 * n + 49, RATE_UP, size, 50 * n + 49, size + 5, 5) for n, size in enumerate(sizes)
    ]
    rows = rows_of(np.zeros(50 * len(sizes)), 5.0)
    return stage(Rarity, budget_bins=100_000).rate(rows, cases_of(*spikes))


def test_a_few_large_episodes_are_incidents_and_more_are_a_habit():
    ratings = rated([100, 110, 90, 105, 95, 100, 104, 1100])
    assert (ratings["strength"] >= 1).tolist() == [True] * 4 + [False] * 3 + [True]
    assert REASONS[ratings["reason"][6]] == "usual_for_this_key"


def test_an_episode_is_ranked_among_those_before_it():
    assert rated([50, 300, 100, 70, 400])["larger"].tolist() == [0, 0, 1, 2, 0]


def explained(*observed):
    """Why each is not reported, of the total and three keys that each expect 100."""
    rows = rows_of([[sum(observed), *observed]], [300, 100, 100, 100])
    changed = [
        (0, sum(observed), 300),
        *((n + 1, x, 100) for n, x in enumerate(observed) if x > 100),
    ]
    cases = cases_of(*((row, RATE_UP, 50, 0, count, usual) for row, count, usual in changed))
    ratings, related = ratings_of(*[2] * len(cases)), Relations(NO_PARENTS, np.zeros((1, 4)))
    reasons = stage(Causes, 4, keyed=True).reasons(rows, cases, ratings, related)
    return [REASONS[reason] for reason in reasons]


def test_one_key_explains_the_total_and_the_total_explains_all_keys():
    assert explained(100, 400, 100) == ["explained_by_keys", None]
    assert explained(300, 310, 290) == [None, *["part_of_total"] * 3]


def news(counts, *alarms):
    """Kinds and bins of news. An alarm is a bin, a channel and a strength; 20 events are usual."""
    figures = (
        (bin, channel, 10 * strength, bin, counts[bin], 20) for bin, channel, strength in alarms
    )
    outcome = stage(incidents.Incidents).decide(
        rows_of(counts, 20.0),
        cases_of(*figures),
        ratings_of(*(strength for *_, strength in alarms)),
        np.zeros(len(alarms), np.int8),
    )
    told = outcome.news[outcome.news["kind"] != incidents.REFRESHED]
    return told[["kind", "bin"]].tolist(), [REASONS[reason] for reason in outcome.reasons]


def test_an_incident_fires_escalates_and_recovers():
    counts = np.full(100, 20)
    counts[60:65] = [50, 50, 500, 50, 50]
    told, _ = news(counts, (60, RATE_UP, 1.2), (62, RATE_UP, 20))
    assert [kind for kind, _ in told] == [incidents.FIRED, incidents.UPDATED, incidents.RECOVERED]
    assert [bin for _, bin in told] == [60, 62, pytest.approx(66, abs=2)]


def test_an_alarm_in_the_warm_up_and_an_echo_are_held_back_with_their_reasons():
    counts = np.full(100, 20)
    counts[[10, 60, 64]] = 80
    told, reasons = news(counts, (10, RATE_UP, 3), (60, RATE_UP, 3), (64, RATE_UP, 3))
    assert [kind for kind, _ in told] == [incidents.FIRED, incidents.RECOVERED]
    assert reasons == ["warming_up", None, "already_reported"]


def test_a_flood_that_ends_a_silence_closes_one_incident_and_opens_another():
    counts = np.array([*[20] * 60, 0, 0, 0, 400])
    told, _ = news(counts, (60, RATE_DOWN, 2), (63, RATE_UP, 30))
    assert told == [(incidents.FIRED, 60), (incidents.RECOVERED, 63), (incidents.FIRED, 63)]

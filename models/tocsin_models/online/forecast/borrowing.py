"""A key that has shown little borrows its day and its dispersion from the keys of a cohort.

A refit's label for such a key rests on as little. So the key's own hours choose the cohort, with
the label as a prior, and it borrows only once they clearly do.
"""

from typing import NamedTuple

import numpy as np

from tocsin_models.arrays import Floats, Ints
from tocsin_models.online.forecast.clocks import HOUR_OF_DAY
from tocsin_models.online.forecast.rhythms import PRIORS
from tocsin_models.online.forecast.state import BY_HOUR, MEDIUM_GAIN, RHYTHM_GAINS
from tocsin_models.online.records import Record, Records, take

_LEAST_LENDERS, _MOST_LENDERS = 5, 200
_LENDER_DAYS = 4  # a key has shown its day by then, as far as its events allow
_MOST_EVENTS = 30.0  # that a loan counts as, in each phase of the day
_BLOCKS = 24.0  # that a borrowed dispersion counts as
_GAIN = 40.0  # information, which gives the day's gain to a sixth
_FOR_LABEL, _CLEAR = 1.5, 4.0  # nats: for the refit's cohort, and by which the best must lead
_MISFIT = 2.0  # times the deviance that chance gives, beyond which a day is not the key's


class _Loan(NamedTuple):
    cohort: int
    day: Floats  # with a mean of 1
    differ: float  # the relative variance between the lenders' days
    dispersion: Floats
    blocks: Floats


def borrow(series: Records, pooled: Record, pool: Records, cohorts: Ints, ages: Floats) -> None:
    """`cohorts` count from 1, and `ages` are in days. Both are by slot, and below 0 for no key."""
    days = series["rhythms"][:, BY_HOUR]
    has_day = (days["phases"] > 0) & (cohorts >= 0)
    phases = np.arange(days["phases"].max())
    shared = pooled["rhythms"][BY_HOUR]
    peers = pool["factor"][shared["first"] + phases] if shared["phases"] else 1.0

    def own_days(slots: Ints) -> tuple[Ints, Floats]:
        """Where the keys' phases lie, and the part of their days that is their peers'."""
        base = np.where(series["independent"][slots, None], 1.0, peers * np.ones(len(phases)))
        return days["first"][slots, None] + phases, base

    loans, lends = [], has_day & (ages >= _LENDER_DAYS) & (series["active_bins"] > _BLOCKS)
    for cohort in np.unique(cohorts[lends & (cohorts > 0)]).tolist():
        lenders = np.flatnonzero(lends & (cohorts == cohort))[:_MOST_LENDERS]
        if len(lenders) >= _LEAST_LENDERS:
            at, base = own_days(lenders)
            loans.append(_loan(cohort, take(series, lenders), take(pool, at), base))
    events = (
        series["level_events"] / max(len(phases), 1) / np.maximum(series["dispersion"][:, 0], 1)
    )
    slots = np.flatnonzero(has_day & ~series["has_borrowed"] & (events < _MOST_EVENTS / 4))
    if not (loans and len(slots)):
        return
    at, base = own_days(slots)
    # A first cycle has kept each phase's events and exposure. Later they follow from its factor.
    recording, shape = days["recording"][slots, None], pool["factor"][at] * base
    counts, prior = pool["evidence"][at].astype(np.float64), PRIORS[HOUR_OF_DAY]
    implied = np.maximum((prior + counts) / pool["factor"][at] - prior, 1e-3)
    exposures = np.where(recording, pool["outlier"][at], implied) / base
    events = series["level_events"][slots, None] / (counts.sum(axis=1, keepdims=True) + 1e-12)
    counts *= np.where(recording, 1.0, np.maximum(events, 1))
    choices = _choose(loans, counts, exposures, cohorts[slots])
    for number, loan in enumerate(loans):
        own = choices == number
        factors = loan.day / base[own] * shape[own].mean(axis=1, keepdims=True)
        level = (counts[own].sum(axis=1) + 0.5) / (exposures[own] * factors * base[own]).sum(axis=1)
        series["level"][slots[own]] = np.where(
            recording[own, 0], level, series["level"][slots[own]]
        )
        pool["factor"][at[own]], pool["outlier"][at[own]] = factors, 0
        pool["evidence"][at[own]] = 1 / max(loan.differ, 1 / _MOST_EVENTS)
        pool["moved"][at[own]] = min(loan.differ, 1)
        _take_up_day(series, slots[own])
        _take_up_dispersion(series, slots[own & (ages[slots] < _LENDER_DAYS)], loan)


def _loan(cohort: int, lenders: Records, phases: Records, base: Floats) -> _Loan:
    shapes = phases["factor"] * base
    shapes /= shapes.mean(axis=1, keepdims=True)
    day = shapes.mean(axis=0)
    by_chance = np.mean(day**2 / (phases["evidence"].mean(axis=0) + 2))
    differ = max(shapes.var(axis=0).mean() - by_chance, 0) / np.mean(day**2)
    blocks = np.minimum(np.median(lenders["blocks_seen"], axis=0), _BLOCKS)
    return _Loan(cohort, day, float(differ), np.median(lenders["dispersion"], axis=0), blocks)


def _choose(loans: list[_Loan], counts: Floats, exposures: Floats, labels: Ints) -> Ints:
    """For each key the number of its loan, or -1."""
    from scipy.special import gammaln  # Slow to import, and only refits lead here.

    scores, deviances = np.empty((2, len(loans), len(counts)))
    noise = np.array([max(loan.dispersion[0], 1.01) for loan in loans])[:, None]
    for number, (loan, (wide,)) in enumerate(zip(loans, noise, strict=True)):
        expected = exposures * loan.day + 1e-12
        expected *= ((counts.sum(axis=1) + 1e-12) / expected.sum(axis=1))[:, None]
        deviances[number] = (counts * np.log((counts + 1e-12) / expected)).sum(axis=1)
        # The negative binomial in full: on sparse counts a quasi-likelihood favours the calm.
        size = expected / (wide - 1)
        terms = gammaln(counts + size) - gammaln(size) + counts * np.log1p(-1 / wide)
        scores[number] = (terms - size * np.log(wide)).sum(axis=1)
    freedom = np.count_nonzero(exposures, axis=1) - 1
    scores += _FOR_LABEL * (labels == np.array([loan.cohort for loan in loans])[:, None])
    best, ranked = scores.argmax(axis=0), np.sort(scores, axis=0)
    clear = ranked[-1] - (ranked[-2] if len(loans) > 1 else -np.inf) >= _CLEAR
    fits = 2 * (deviances / noise)[best, np.arange(len(best))] <= _MISFIT * freedom
    return np.where(clear & fits & (freedom >= counts.shape[1] / 4), best, -1)


def _take_up_day(series: Records, slots: Ints) -> None:
    days = series["rhythms"][:, BY_HOUR]
    days["recording"][slots], days["phase"][slots], days["expected"][slots] = False, -1, 0
    days["gain_sums"][slots], series["has_borrowed"][slots] = _GAIN, True
    series["gain"][slots, RHYTHM_GAINS - MEDIUM_GAIN + BY_HOUR] = 1


def _take_up_dispersion(series: Records, slots: Ints, loan: _Loan) -> None:
    """A new key's errors so far are mostly those of a forecast that it did not yet have."""
    series["own_dispersion"][slots] = series["dispersion"][slots] = loan.dispersion
    series["blocks_seen"][slots] = loan.blocks
    for name in ("medium", "short", "drift", "shift", "block", "tracker_sums"):
        series[name][slots] = 0

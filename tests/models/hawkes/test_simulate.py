"""The simulator against closed forms, and against the model's own rescaled time."""

import numpy as np
import pytest

from tocsin_models.errors import DataError
from tocsin_models.hawkes import simulate, simulate_hawkes
from tocsin_models.hawkes.inference import diagnose
from tocsin_models.hawkes.kernels import Events, Rates
from tocsin_models.hawkes.likelihood import Sample
from tocsin_models.hawkes.season import Season


@pytest.mark.parametrize("start", [-1003.7, 20_001.3])
def test_a_path_has_exponential_gaps_in_rescaled_time_wherever_it_starts(start):
    branching = np.array([[[0.3, 0.0], [0.1, 0.3]], [[0.2, 0.1], [0.0, 0.2]]])
    rates = Rates(np.array([[0.0, 2.0, 0.4], [0.0, 0.1, 1.0]]), branching, np.array([9, 0.02]), 0.5)
    season, marks = Season(5.0, 3), np.array([[-1.0, 1.0], [0.0, 0.5]])
    window = start, start + 10_000
    drawn = simulate.simulate(
        simulate.Process(rates, season, marks), window, np.random.default_rng(0)
    )
    assert np.all(np.diff(drawn.times, prepend=window[0], append=window[1]) > 0)
    events = Events(drawn.times, drawn.types, season.slot_of(drawn.times), drawn.marks)
    checks = diagnose(Sample(events, *window, 2, season), rates)
    assert min(checks.ks_p_value, checks.autocorrelation_p_value) > 0.01


def test_a_path_that_outgrows_its_room_continues_a_shorter_one():
    short, long = (simulate_hawkes(1, 0.95, 2, end, random_state=0).times for end in (20, 20_000))
    assert long[: len(short)].tolist() == short.tolist()
    assert len(long) == pytest.approx(20_000 / 0.05, rel=0.12)


@pytest.mark.parametrize("period", [None, 3.0])
def test_no_background_gives_no_events(period):
    assert not len(
        simulate_hawkes([0.0, 0.0], np.eye(1 if period else 2), 1, 9, period=period).times
    )


def test_an_explosion_is_refused(monkeypatch):
    monkeypatch.setattr(simulate, "_MOST_EVENTS", 50_000)
    with pytest.raises(DataError, match="choose a shorter one"):
        simulate_hawkes(1, 2, 1, 1000, random_state=0)

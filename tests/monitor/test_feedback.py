"""What cohorts do to the Hawkes detector and the forecast, and how drift is noticed."""

import numpy as np
import pyarrow as pa
import pytest

from tests.monitor.planted import FLEET, batch, day, group
from tests.monitor.streams import settings_for
from tocsin.engine import Engine
from tocsin.engine.feedback import Cohorts, roster
from tocsin.engine.hashing import hash_keys
from tocsin.refits.adoption import Drift
from tocsin.units import HOUR

SETTINGS = settings_for(FLEET)
CALM = group("calm", 1)
SPARSE = group("sparse", 2, median_rate=0.02, branching=0.5)


def cohorts(sparse=0.5):
    names = [f"{name}-{key}" for name in ("calm", "sparse") for key in range(20)]
    branching = np.array([[0, 0], [sparse, 0]], float)
    return Cohorts(hash_keys((pa.array(names),)), np.repeat([0, 1], 20), branching)


def engine_on_day(number, *batches, traced=False):
    engine = Engine(SETTINGS, traced=traced)
    for each in batches:
        engine.add(each)
    engine.advance(day(number))
    return engine


def branching(engine, prefix):
    snapshot = engine.snapshot()
    names = roster(snapshot, HOUR).keys[0].to_pylist()
    chosen = [name.startswith(prefix) for name in names]
    return snapshot["hawkes.series"]["kernels"]["branching"][1:][chosen].sum(axis=1)


def state(engine):
    return {name: array.tobytes() for name, array in engine.snapshot().items()}


def test_sparse_keys_come_nearer_their_true_branching_and_stay_there():
    plain, steered = (engine_on_day(10, CALM, SPARSE) for _ in range(2))
    steered.steer(cohorts())
    for number in (10, 20):
        for engine in (plain, steered):
            engine.advance(day(number))
        errors = [np.abs(branching(each, "sparse") - 0.5).mean() for each in (plain, steered)]
        assert errors[1] < 0.6 * errors[0]
        assert branching(steered, "calm").mean() < 0.06


def test_a_new_key_starts_from_the_mixture_of_cohorts():
    engine = engine_on_day(10, CALM, batch([day(10.5)], ["new"]))
    engine.steer(cohorts(0.6))
    engine.advance(day(10.5) + HOUR)
    assert branching(engine, "new") == pytest.approx([0.3])


def test_the_same_cohorts_given_again_change_nothing():
    engine = engine_on_day(10, CALM, SPARSE)
    engine.steer(cohorts())
    before = state(engine)
    engine.steer(cohorts())
    assert state(engine) == before


def test_priors_survive_a_restore_and_none_is_the_same_as_never_steering():
    engine, plain, unsteered = (engine_on_day(10, CALM, SPARSE) for _ in range(3))
    engine.steer(cohorts())
    unsteered.steer(None)
    restored = Engine.restore(SETTINGS, engine.snapshot())
    for each in (engine, restored, plain, unsteered):
        each.advance(day(20))
    assert state(restored) == state(engine) != state(plain) == state(unsteered)


@pytest.mark.parametrize("factor", [1.0, 1.4])
def test_drift_is_noticed_after_the_level_moves_and_not_otherwise(factor):
    engine = engine_on_day(0, group("any", 3, step=(14, factor), median_rate=2), traced=True)
    drift, found = Drift(None), []
    for number in range(1, 21):
        engine.advance(day(number))
        drift.watch(engine, day(number - 1))
        found += [drift.found_at] if drift.found_at else []
    assert day(14) < found[0] <= day(16) if factor > 1 else not found


def test_a_new_key_borrows_the_day_that_its_own_hours_show_whatever_its_label():
    def by_night(times):
        return np.exp(np.cos(times / HOUR * np.pi / 12 - 0.5))

    night = group("sparse", 2, median_rate=4, daily=0, profile=by_night)
    young = group("young", 3, keys=1, median_rate=8, daily=0, profile=by_night)
    batches = group("calm", 1, median_rate=4, daily=1), night, young.take(young.time >= day(10))
    known = cohorts()
    mislabelled = known._replace(
        hashes=np.append(known.hashes, hash_keys((pa.array(["young-0"]),))),
        labels=np.append(known.labels, 0),
    )
    errors = []
    for given in (None, mislabelled):
        engine = engine_on_day(10, *batches, traced=True)
        engine.steer(given)
        engine.advance(day(11))
        trace = engine.trace(dict.fromkeys(SETTINGS.key, "young-0"), 8)
        ratios = np.log(trace["expected"] / by_night(np.array(trace["start"][1:]) - HOUR / 2))
        errors.append(ratios.std())
    assert errors[1] < errors[0] / 2

"""Incidents, events and checkpoints for the tests of the store and of delivery."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa

from tocsin.incident import Change, Incident
from tocsin_connectors.batch import EventBatch
from tocsin_connectors.store import Checkpoint, OutboxMessage, Reject

FIRED = datetime(2011, 3, 11, 6, tzinfo=UTC)
RECORD = np.dtype([("flag", "u1"), ("level", "f8"), ("ring", "i4", (2, 3))], align=True)


def incident(number=0, **fields):
    usual = Incident(
        id=f"{number:016x}",
        monitor="errors",
        key={"service": "checkout"},
        direction="up",
        detectors=("rate",),
        started_at=FIRED - timedelta(minutes=3),
        fired_at=FIRED + timedelta(minutes=number),
        resolved_at=None,
        observed=41,
        expected=6.2,
        summary="41 events in 3 min where 6 are usual",
    )
    return replace(usual, **fields)


def fired(number=0, **fields):
    return Change("fired", incident(number, **fields))


def escalated(number=0, **fields):
    return Change("updated", incident(number, severity="critical", observed=400, **fields))


def resolved(number=0, **fields):
    end = FIRED + timedelta(days=1)
    return Change("resolved", incident(number, resolved_at=end, resolution="recovered", **fields))


def announce(store, delivery, *changes, **options):
    """Commit changes as the service does."""
    rows = [row for change in changes for row in delivery.messages(change, **options)]
    incidents = [change.incident.to_dict() for change in changes]
    store.commit(Checkpoint("errors", {}, incidents=incidents, outbox=rows))
    delivery.wake()


def full_checkpoint(step=0):
    """One with something for every table. The stored samples hold step 0: keep them alike."""
    keys = np.zeros(3, RECORD)
    keys["level"] = [0.5, step, -2]
    news = incident(step).to_dict()
    events = EventBatch(
        time=np.array([30, 10, 20]) + 100 * step,
        key=(pa.array(["a", "b", "ü"]), pa.array([1, 2, 3])),
        type=pa.array(["x", "y", "x"]).dictionary_encode(),
        count=np.array([1, 0, 5]),
        mark=np.array([4.5, 5.0, 9.1]),
        fields={"load": pa.array(["0.1", None, "0.3"])},
    )
    notice = {"version": 1, "id": f"m{step}", "kind": "fired", "incident": news}
    return Checkpoint(
        "errors",
        {"step": step, "source": {"offsets": {"0": 7}}},
        arrays={"keys": keys, "ticks": np.arange(4) + step},
        incidents=[news],
        traces={(news["id"], "fired"): {"start": [0, 60], "observed": [41]}},
        outbox=[
            OutboxMessage("hook", f"m{step}", news["id"], notice | {"labels": {}, "url": None})
        ],
        history=[events],
        rejects=[Reject("bad_json", 2, step, b"{\xff", "no object")],
    )


def rows_of(batch):
    """A batch as plain values, for comparison."""
    columns = [batch.time, *batch.key, batch.type, batch.count, batch.mark, *batch.fields.values()]
    return list(zip(*(column.tolist() for column in columns if column is not None), strict=True))

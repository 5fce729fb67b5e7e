"""What retention deletes.

Incidents expire by the wall clock, so that those of a backfill are there to be found. A backfill
could fill a disk long before that, so all but the newest also expire by event time.
"""

from sqlalchemy import ColumnElement, Connection, exists, false, select

from tocsin_connectors.store import answers, outbox, schema
from tocsin_connectors.store.records import Retention, now
from tocsin_connectors.store.schema import history, incidents, rejects, traces

INCIDENTS_SPARED = 10_000
"""So many of a monitor's resolved incidents are kept however old their events are."""
TRACES_SPARED = 1000
"""So many keep their traces when the history of their events has gone."""


def prune(
    connection: Connection, monitor: str, retention: Retention, watermark: int | None
) -> None:
    """Delete what a monitor no longer needs, but nothing of an open or undelivered incident."""
    messages = schema.outbox
    undelivered = select(messages.c.incident_id).where(messages.c.status == "pending")
    finished = incidents.c.resolved_at.is_not(None) & incidents.c.id.not_in(undelivered)
    finished &= incidents.c.monitor == monitor
    expired = incidents.c.saved_at < now() - retention.incidents
    if watermark is not None:
        expired |= _older(connection, monitor, watermark - retention.incidents, INCIDENTS_SPARED)
        forgotten = watermark - retention.history
        connection.execute(
            history.delete().where(history.c.monitor == monitor, history.c.last_time < forgotten)
        )
        faded = _older(connection, monitor, forgotten, TRACES_SPARED)
        owner = incidents.c.id == traces.c.incident_id
        connection.execute(traces.delete().where(exists().where(owner, finished, faded)))
    gone = select(incidents.c.id).where(finished, expired)
    for table in (traces, messages):
        connection.execute(table.delete().where(table.c.incident_id.in_(gone)))
    connection.execute(incidents.delete().where(finished, expired))
    answers.prune(connection, monitor, watermark and watermark - retention.history)
    stale = rejects.c.rejected_at < now() - retention.rejects
    connection.execute(rejects.delete().where(rejects.c.monitor == monitor, stale))
    outbox.prune(connection, monitor, now() - retention.outbox)


def _older(connection: Connection, monitor: str, before: int, spared: int) -> ColumnElement[bool]:
    """Whether an incident was resolved before that event time, and before the newest `spared`."""
    resolved_at = incidents.c.resolved_at
    ends = select(resolved_at).where(incidents.c.monitor == monitor, resolved_at.is_not(None))
    last_spared = connection.scalar(ends.order_by(resolved_at.desc()).offset(spared - 1).limit(1))
    return false() if last_spared is None else resolved_at < min(before, last_spared)

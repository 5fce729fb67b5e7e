"""What a monitor tells the log."""

import logging
import time
from collections.abc import Mapping
from typing import Any

from tocsin.engine.places import warnings_on_places
from tocsin.incident import Incident
from tocsin.service.shard import Unsaved
from tocsin.service.views import Committed
from tocsin.units import format_instant, to_datetime

log = logging.getLogger("tocsin.service")

_SECONDS_BETWEEN_REPEATS = 60


class Journal:
    """Logs each change once it is committed, and each kind of trouble at most once a minute."""

    def __init__(self, monitor: str) -> None:
        self._monitor = monitor
        self._last_said: dict[str, float] = {}
        self._explained_clock = False
        self._unplaced = 0

    def _say(self, level: int, event: str, text: str, **fields: Any) -> None:
        """Log one record. `event` is a stable name for programs."""
        fields = {"event": event, "monitor": self._monitor, **fields}
        log.log(level, "%s", text, extra={"fields": fields}, exc_info=event == "engine_failed")

    def started(self, source: object, events: int) -> None:
        """Note where reading begins."""
        where = f"on from event {events:,}" if events else "from its start"
        self._say(logging.INFO, "started", f"reading {source} {where}")

    def problem(self, part: str, cause: str | None, before: Mapping[str, str]) -> None:
        """Note that a part fails, or has stopped failing."""
        if cause is None:
            self._say(logging.INFO, f"{part}_recovered", f"the {part} works again")
        elif self._is_due(part) or part not in before:
            self._say(logging.ERROR, f"{part}_failed", f"{cause}. Trying again")

    def checkpoint(self, saved: Unsaved, committed: Committed) -> None:
        """Tell what a checkpoint held."""
        for gap in saved.gaps:
            self._say(logging.WARNING, "gap", f"{gap}. The missing time is not judged or learned")
        for reason, reject in {reject.reason: reject for reject in saved.rejects}.items():
            if reason != "duplicate" and self._is_due(reason):
                total = committed.rejected[reason]
                text = f"set a message aside as {reason} ({total:,} so far): {reject.detail}"
                place = {"partition": reject.partition, "offset": reject.offset}
                self._say(logging.WARNING, "rejected", text, reason=reason, total=total, **place)
        if committed.engine.unplaced > self._unplaced and self._is_due("unplaced"):
            self._unplaced = committed.engine.unplaced
            self._say(
                logging.WARNING,
                "unplaced",
                *warnings_on_places(self._unplaced, committed.engine.swapped),
            )
        for refit, finding in saved.reports:
            text, event = f"refit {refit}: {finding.summary}", f"cohort_{finding.kind}"
            self._say(logging.INFO, event, text, refit=refit, cohort=finding.cohort)
        paged = {change.incident.id for change in saved.news}
        changed = {change.incident.id for change in saved.changes}
        for change in [*saved.changes, *(at for at in saved.news if at.incident.id not in changed)]:
            incident, is_paged = change.incident, change.incident.id in paged
            text = f"{change.kind}: {describe_key(incident)}: {incident.summary}"
            text += "" if is_paged else " (backlog: not delivered)"
            self._say(logging.INFO, f"incident_{change.kind}", text, id=incident.id, paged=is_paged)

    def caught_up(self, committed: Committed) -> None:
        """Explain, once, why time stands still at the end of old data."""
        if committed.waits_for_current_events and not self._explained_clock:
            self._explained_clock = True
            newest = format_instant(to_datetime(committed.newest or 0))
            self._say(
                logging.WARNING,
                "old_events",
                f"the newest event is from {newest}. Until a current one comes, only events move "
                "time, and incidents are recorded but not delivered. "
                'To deliver those of old data, set clock = "event"',
            )

    def _is_due(self, topic: str) -> bool:
        last = self._last_said.get(topic)
        due = last is None or time.monotonic() - last > _SECONDS_BETWEEN_REPEATS
        if due:
            self._last_said[topic] = time.monotonic()
        return due


def describe_key(incident: Incident) -> str:
    """An incident's key on one line."""
    return " ".join(f"{name}={value}" for name, value in incident.key.items()) or "(total)"

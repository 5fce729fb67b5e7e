"""Keeping one Alertmanager's alerts in step with the open incidents."""

import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from tocsin_connectors.notify.alerts import alert
from tocsin_connectors.notify.destination import DeliveryError, Notice, RefusedError
from tocsin_connectors.notify.endpoint import Endpoint
from tocsin_connectors.notify.sender import Sender, back_off
from tocsin_connectors.notify.targets import HttpTarget
from tocsin_connectors.store import Lease, Outbox, OutboxRow, StoreError
from tocsin_connectors.store.outbox import Outcome
from tocsin_connectors.store.records import now

_API_PATH = "/api/v2/alerts"
_BATCH = 256
_RESENDS_TO_EXPIRY = 4
# Alertmanager ignores an end that is still ahead on its own clock in favour of the later one.
_CLOCK_SKEW = 30_000_000


@dataclass(frozen=True)
class Timing:
    """In microseconds."""

    resend: int
    hold: int
    """The least time that an alert stays active: one that ends within group_wait is never sent."""


class _Active(NamedTuple):
    first: OutboxRow
    incident: Notice


class AlertmanagerEndpoint(Endpoint):
    """The alerts route of one Alertmanager."""

    def __init__(self, target: HttpTarget, timeout: float) -> None:
        super().__init__(target, timeout, _API_PATH)

    def probe(self) -> None:
        """Post no alerts, which tries the route and the login and pages nobody."""
        self.post([])


class AlertmanagerSender(Sender):
    """Alertmanager forgets an alert that is not repeated, and all of them when it restarts.

    So an incident's first message stays in the outbox as "standing" until its resolve has gone
    out. Incidents of a monitor that is not in `monitors` are left to expire.
    """

    def __init__(
        self,
        name: str,
        outbox: Outbox,
        lease: Lease | None,
        endpoint: Endpoint,
        timing: Timing,
        monitors: Collection[str],
    ) -> None:
        super().__init__(name, outbox, lease)
        self._endpoint = endpoint
        self._timing = timing
        self._monitors = monitors
        self._active: dict[str, _Active] = {}
        self._refused: dict[str, str] = {}
        """Why the last message of each of these incidents was refused."""
        self._loaded = False
        self._resend_at = 0.0
        self._failed_resends = 0

    def _steps(self) -> list[Callable[[], float]]:
        return [self._deliver_due, self._resend]

    def _close(self) -> None:
        self._endpoint.close()

    def _take_over(self) -> None:
        self._active, self._loaded, self._resend_at = {}, False, 0.0

    def _load(self) -> None:
        self._active = {
            row.message.incident_id: _Active(row, incident or row.message.body["incident"])
            for row, incident in self._outbox.standing(self.stats.name)
        }
        self._loaded = True

    def _deliver(self, rows: Sequence[OutboxRow]) -> None:
        if not self._loaded:
            self._load()
        ready = []
        for row in rows:
            active = self._active.get(row.message.incident_id)
            if active is None and row.message.body["kind"] == "acknowledged":
                self._unrecorded.append(Outcome(row.number, "delivered"))  # It has just ended.
            elif not _resolves(row):
                ready.append(row)
            elif active is None:
                # If the alert was refused, its end is offered again together with it.
                cause = self._refused.pop(row.message.incident_id, None)
                self._unrecorded.append(
                    Outcome(row.number, "refused" if cause else "delivered", cause)
                )
            elif now() < (due_at := (active.first.settled_at or 0) + self._timing.hold):
                self._unrecorded.append(Outcome(row.number, "pending", due_at=due_at))
            else:
                ready.append(row)
        if ready:
            self._send(ready)
        self._record()

    def _send(self, rows: Sequence[OutboxRow]) -> None:
        alerts = [self._alert(self._after(row), ended=_resolves(row)) for row in rows]
        if self._attempt(rows, partial(self._endpoint.post, alerts)):
            for row in rows:
                self._settle(row)

    def _failed(self, rows: Sequence[OutboxRow], error: DeliveryError) -> None:
        if isinstance(error, RefusedError) and len(rows) > 1:
            # Part of the batch may have been stored. Halving finds the alerts at fault.
            self._send(rows[: len(rows) // 2])
            self._send(rows[len(rows) // 2 :])
            return
        super()._failed(rows, error)
        if isinstance(error, RefusedError):
            self._refused[rows[0].message.incident_id] = str(error)
        else:
            self._resend_soon()

    def _after(self, row: OutboxRow) -> _Active:
        known = self._active.get(row.message.incident_id)
        first = known.first if known else replace(row, settled_at=now())
        incident = row.message.body["incident"]
        if known and not incident.get("acknowledgement"):
            # The engine's own news knows nothing of it.
            incident = {**incident, "acknowledgement": known.incident.get("acknowledgement")}
        return _Active(first, incident)

    def _settle(self, row: OutboxRow) -> None:
        active = self._active[row.message.incident_id] = self._after(row)
        self._refused.pop(row.message.incident_id, None)
        is_first = active.first.number == row.number
        self._unrecorded.append(Outcome(row.number, "standing" if is_first else "delivered"))
        if _resolves(row):
            del self._active[row.message.incident_id]
            self._unrecorded.append(Outcome(active.first.number, "delivered"))

    def _resend(self) -> float:
        if time.monotonic() >= self._resend_at:
            # Alerts must not expire while the store is in trouble: memory serves meanwhile.
            with suppress(StoreError):
                if not self._unrecorded:
                    self._load()
            self._resend_at = time.monotonic() + self._timing.resend / 1e6
            try:
                self._repeat(
                    [a for a in self._active.values() if a.first.monitor in self._monitors]
                )
                self._failed_resends = 0
            except DeliveryError as error:
                self._report(str(error))
                self._failed_resends += 1
                self._resend_soon()
        return self._resend_at - time.monotonic()

    def _repeat(self, actives: Sequence[_Active]) -> None:
        for start in range(0, len(actives), _BATCH):
            self._endpoint.post([self._alert(active) for active in actives[start : start + _BATCH]])
        if actives:
            self._succeeded(messages=0)

    def _resend_soon(self) -> None:
        """After a failure Alertmanager may come back empty."""
        soon = time.monotonic() + back_off(max(self._failed_resends, 1))
        self._resend_at = min(self._resend_at, soon)

    def _alert(self, active: _Active, *, ended: bool = False) -> dict[str, Any]:
        starts_at = min(active.first.queued_at, now())
        if ended:
            ends_at = max(starts_at, now() - _CLOCK_SKEW)
        else:
            ends_at = now() + _RESENDS_TO_EXPIRY * self._timing.resend
        return alert(active.first.message.body, active.incident, starts_at, ends_at)


def _resolves(row: OutboxRow) -> bool:
    return bool(row.message.body["kind"] == "resolved")

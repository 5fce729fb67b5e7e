"""Alerts: the `[notify]` table, the outbox rows for a change, and the threads that deliver them."""

import hashlib
import logging
import threading
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import msgspec

from tocsin.errors import UsageError
from tocsin.incident import Change, Incident
from tocsin.units import SECOND, parse_span
from tocsin_connectors.notify.alertmanager import API_PATH, AlertmanagerCourier, Timing
from tocsin_connectors.notify.alerts import check_labels
from tocsin_connectors.notify.courier import Courier, DestinationStats, NoticeCourier
from tocsin_connectors.notify.endpoint import Endpoint
from tocsin_connectors.notify.targets import HttpTarget, KafkaTarget
from tocsin_connectors.notify.webhooks import JsonWebhook, SlackWebhook
from tocsin_connectors.store import Lease, OutboxMessage, Store, StoreError
from tocsin_connectors.store.outbox import Backlog

__all__ = ["Delivery", "DestinationStats", "NotifyConfig", "check_labels"]

log = logging.getLogger(__name__)

_KINDS = ("alertmanager", "webhook", "slack", "kafka")
_NOTICE_VERSION = 1
_SECONDS_TO_RENEW = 1.0
_COHORT_LABELS = {"alertname": "TocsinCohortChange", "severity": "info"}


class NotifyConfig(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[notify]` table. A destination is a URL, or a table that holds one."""

    alertmanager: tuple[str | HttpTarget, ...] = ()
    """Every replica."""
    webhook: tuple[str | HttpTarget, ...] = ()
    slack: tuple[str | HttpTarget, ...] = ()
    kafka: tuple[KafkaTarget, ...] = ()
    labels: dict[str, str] = {}
    """Added to every alert."""
    timeout: str = "10s"
    resend: str = "1m"
    """How often Alertmanager hears of an open incident. Four missed turns end the alert."""
    hold: str = "45s"
    """The least time that an alert stays active in Alertmanager: more than its group_wait."""

    def __post_init__(self) -> None:
        check_labels(self.labels)
        parse_span(self.hold, "hold")
        for field in ("timeout", "resend"):
            if not 0 < parse_span(getattr(self, field), field) <= 3600 * SECOND:
                raise UsageError(f"{field} must be more than zero and at most 1h")
        names = [name for name, _, _ in self.destinations()]
        for name in names:
            if names.count(name) > 1:
                raise UsageError(f"the destination {name} is listed twice: remove or rename one")

    def __repr__(self) -> str:
        return f"NotifyConfig({', '.join(name for name, _, _ in self.destinations())})"

    def __rich_repr__(self) -> list[tuple[str, Any]]:
        return [(kind, name) for name, kind, _ in self.destinations()]

    def destinations(self) -> Iterator[tuple[str, str, HttpTarget | KafkaTarget]]:
        """The name, kind and target of each destination. Names and kinds are safe to show."""
        for kind in _KINDS:
            for target in self._targets(kind):
                yield target.public_name(kind), kind, target

    def relative_to(self, folder: Path) -> Self:
        """The same config, with relative file names read from that folder."""
        targets = {
            kind: tuple(target.relative_to(folder) for target in self._targets(kind))
            for kind in _KINDS
        }
        return msgspec.structs.replace(self, **targets)

    def _targets(self, kind: str) -> list[HttpTarget | KafkaTarget]:
        entries = getattr(self, kind)
        return [HttpTarget(url=entry) if isinstance(entry, str) else entry for entry in entries]


class Delivery:
    """A thread for each destination, which delivers what checkpoints put in the store's outbox.

    `monitors` names those that are running: only their open incidents are kept alive in
    Alertmanager. Nothing connects before `start`. Every method may be called from any thread.

    With a `lease`, it delivers only while it holds that, and leaves the outbox to others meanwhile.
    """

    def __init__(
        self,
        config: NotifyConfig,
        store: Store,
        monitors: Collection[str],
        lease: Lease | None = None,
    ) -> None:
        self._lease = lease
        self._stopped = threading.Event()
        self._keeper = threading.Thread(target=self._keep_lease, daemon=True)
        self._config = config
        self._store = store
        self._monitors = frozenset(monitors)
        self._backlogs: dict[str, Backlog] = {}
        self._couriers = {
            name: self._courier(name, kind, target) for name, kind, target in config.destinations()
        }

    @property
    def leads(self) -> bool:
        """Whether this is the one process that delivers, and that speaks for the store."""
        return self._lease is None or self._lease.held

    def messages(
        self, change: Change, *, labels: Mapping[str, str] | None = None, url: str | None = None
    ) -> list[OutboxMessage]:
        """The outbox rows for a change, to be committed together with its incident.

        `labels` are the monitor's own (see `check_labels`); `url` links to the incident. Passing
        the same change twice is harmless, and so is leaving out an incident's earlier changes.
        """
        notice: dict[str, Any] = {
            "version": _NOTICE_VERSION,
            "id": _message_id(change),
            "kind": change.kind,
            "incident": change.incident.to_dict(),
            "labels": {**self._config.labels, **(labels or {})},
            "url": url,
        }
        return [
            OutboxMessage(name, notice["id"], change.incident.id, notice) for name in self._couriers
        ]

    def cohort_messages(
        self, finding: Incident, *, labels: Mapping[str, str], url: str
    ) -> list[OutboxMessage]:
        """The rows for what a refit has found, which fires and at once resolves.

        People in a chat need to hear only the first.
        """
        ended = replace(finding, resolved_at=finding.fired_at, resolution="reported")
        chats = {name for name, kind, _ in self._config.destinations() if kind == "slack"}
        return [
            message
            for change in (Change("fired", finding), Change("resolved", ended))
            for message in self.messages(change, labels={**labels, **_COHORT_LABELS}, url=url)
            if change.kind == "fired" or message.destination not in chats
        ]

    def start(self) -> None:
        """Begin with whatever an earlier run left undelivered."""
        for name, backlog in self._store.outbox.backlogs().items():
            if name not in self._couriers:
                log.warning(
                    "%d messages wait for %s, which is no longer in the config: "
                    "give a destination that name to deliver them",
                    backlog.messages,
                    name,
                )
        for courier in self._couriers.values():
            courier.start()
        if self._lease:
            self._keeper.start()

    def wake(self) -> None:
        """Call after a commit that held outbox rows."""
        for courier in self._couriers.values():
            courier.wake()

    def stop(self, timeout: float = 5.0) -> None:
        """Deliver what is due for up to `timeout` seconds. The rest waits for the next start."""
        deadline = time.monotonic() + timeout
        for courier in self._couriers.values():
            courier.finish(deadline)
        for courier in self._couriers.values():
            if courier.is_alive():
                courier.join(max(deadline - time.monotonic(), 0))
        self._stopped.set()
        # A renewal that is under way would take the lease again just after its release.
        if self._keeper.is_alive():
            self._keeper.join(_SECONDS_TO_RENEW)
        if self._lease and self._lease.held:
            self._lease.release()

    def stats(self) -> list[DestinationStats]:
        """An immutable snapshot of each destination. Costs one small query, and never raises."""
        with suppress(StoreError):
            self._backlogs = self._store.outbox.backlogs()
        snapshots = []
        for name, courier in self._couriers.items():
            stats = courier.stats
            if backlog := self._backlogs.get(name):
                oldest = backlog.oldest_queued_at / SECOND
                stats = replace(stats, pending=backlog.messages, oldest_pending_at=oldest)
            snapshots.append(stats)
        return snapshots

    def _keep_lease(self) -> None:
        while self._lease and not self._stopped.is_set():
            self._lease.renew()
            self._stopped.wait(_SECONDS_TO_RENEW)

    def _courier(self, name: str, kind: str, target: HttpTarget | KafkaTarget) -> Courier:
        common = (name, self._store.outbox, self._lease)
        timeout = parse_span(self._config.timeout) / SECOND
        if isinstance(target, KafkaTarget):
            from tocsin_connectors.notify.topic import TopicDestination

            return NoticeCourier(*common, TopicDestination(target, timeout))
        if kind == "alertmanager":
            timing = Timing(parse_span(self._config.resend), parse_span(self._config.hold))
            endpoint = Endpoint(target, timeout, API_PATH)
            return AlertmanagerCourier(*common, endpoint, timing, self._monitors)
        webhook = SlackWebhook if kind == "slack" else JsonWebhook
        return NoticeCourier(*common, webhook(target, timeout))


def _message_id(change: Change) -> str:
    """The same for the same step of the same incident, in every run."""
    incident = change.incident
    if change.kind != "updated":
        return f"{incident.id}-{change.kind}"
    step = hashlib.sha256(" ".join([incident.severity, *incident.detectors]).encode())
    return f"{incident.id}-updated-{step.hexdigest()[:8]}"

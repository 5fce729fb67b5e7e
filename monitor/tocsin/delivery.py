"""Alerts: the outbox rows for a change, and the threads that deliver them."""

import hashlib
import logging
import threading
import time
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Any

from tocsin.config import NotifyConfig
from tocsin.incident import Change, Incident
from tocsin.units import SECOND, parse_span
from tocsin_connectors.errors import InputError
from tocsin_connectors.notify.alertmanager import AlertmanagerEndpoint, AlertmanagerSender, Timing
from tocsin_connectors.notify.destination import DeliveryError, Destination
from tocsin_connectors.notify.sender import DestinationStats, NoticeSender, Sender
from tocsin_connectors.notify.targets import HttpTarget, KafkaTarget
from tocsin_connectors.notify.webhooks import JsonWebhook, SlackWebhook
from tocsin_connectors.store import Lease, OutboxMessage, Store, StoreError
from tocsin_connectors.store.outbox import Backlog, Refusals

__all__ = ["Delivery", "DestinationStats", "Probe", "probe_destinations"]

log = logging.getLogger(__name__)

_NOTICE_VERSION = 1
_SECONDS_TO_RENEW = 1.0
_SECONDS_TO_SWITCH = 15.0
_COHORT_LABELS = {"alertname": "TocsinCohortChange", "severity": "info"}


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
        self._monitors = set(monitors)
        self._backlogs: dict[str, Backlog] = {}
        self._refusals: dict[str, Refusals] = {}
        self._senders = {
            name: self._sender(config, name, kind, target)
            for name, kind, target in config.destinations()
        }

    @property
    def leads(self) -> bool:
        """Whether this is the one process that delivers, and that speaks for the store."""
        return self._lease is None or self._lease.held

    def messages(
        self, change: Change, *, labels: Mapping[str, str] | None = None, url: str | None = None
    ) -> list[OutboxMessage]:
        """The outbox rows for a change, to be committed together with its incident.

        `labels` are the monitor's own; `url` links to the incident. Passing
        the same change twice is harmless, and so is leaving out an incident's earlier changes.
        """
        return _rows(self._notice(change, labels or {}, url), self._senders)

    def cohort_messages(
        self, finding: Incident, *, labels: Mapping[str, str], url: str
    ) -> list[OutboxMessage]:
        """The rows for what a refit has found, which fires and at once resolves.

        People in a chat need to hear only the first.
        """
        ended = replace(finding, resolved_at=finding.fired_at, resolution="reported")
        first, last = (
            self._notice(change, {**labels, **_COHORT_LABELS}, url)
            for change in (Change("fired", finding), Change("resolved", ended))
        )
        for notice in (first, last):
            notice["incident"]["severity"] = _COHORT_LABELS["severity"]
        others = [name for name, kind, _ in self._config.destinations() if kind != "slack"]
        return _rows(first, self._senders) + _rows(last, others)

    def acknowledgement_messages(
        self, incident: dict[str, Any], *, labels: Mapping[str, str], url: str
    ) -> list[OutboxMessage]:
        """The rows that tell of an incident's acknowledgement."""
        notice = self._notice(Change("updated", Incident.from_dict(incident)), labels, url)
        step = hashlib.sha256(incident["acknowledgement"]["at"].encode()).hexdigest()[:8]
        notice |= {"id": f"{incident['id']}-acknowledged-{step}", "kind": "acknowledged"}
        return _rows(notice, self._senders)

    def prepare(self, config: NotifyConfig) -> dict[str, Sender]:
        """The senders that another config needs. Those that are new have not been started."""
        same = _timing(config) == _timing(self._config)
        return {
            name: self._senders[name]
            if same and (name, kind, target) in self._config.destinations()
            else self._sender(config, name, kind, target)
            for name, kind, target in config.destinations()
        }

    def switch(
        self, config: NotifyConfig, senders: dict[str, Sender], monitors: Collection[str]
    ) -> None:
        """Go on with what `prepare` gave. Destinations that have not changed notice nothing."""
        before, self._config, self._senders = self._senders, config, senders
        self._monitors.update(monitors)
        self._monitors.intersection_update(monitors)
        _finish(
            [at for at in before.values() if at not in senders.values()], 0.0, _SECONDS_TO_SWITCH
        )
        for sender in senders.values():
            if sender not in before.values():
                sender.start()

    def start(self) -> None:
        """Begin with whatever an earlier run left undelivered."""
        for name, backlog in self._store.outbox.backlogs().items():
            if name not in self._senders:
                log.warning(
                    "%d messages wait for %s, which is no longer in the config: "
                    "give a destination that name to deliver them",
                    backlog.messages,
                    name,
                )
        for sender in self._senders.values():
            sender.start()
        if self._lease:
            self._keeper.start()

    def wake(self) -> None:
        """Call after a commit that held outbox rows."""
        for sender in self._senders.values():
            sender.wake()

    def stop(self, timeout: float = 5.0) -> None:
        """Deliver what is due for up to `timeout` seconds. The rest waits for the next start."""
        _finish(self._senders.values(), timeout, timeout)
        self._stopped.set()
        # A renewal that is under way would take the lease again just after its release.
        if self._keeper.is_alive():
            self._keeper.join(_SECONDS_TO_RENEW)
        if self._lease and self._lease.held:
            self._lease.release()

    def stats(self) -> list[DestinationStats]:
        """An immutable snapshot of each destination. Costs two small queries, and never raises."""
        with suppress(StoreError):
            self._backlogs = self._store.outbox.backlogs()
            self._refusals = self._store.outbox.refusals()
        snapshots = []
        for name, sender in self._senders.items():
            stats = sender.stats
            if backlog := self._backlogs.get(name):
                oldest = backlog.oldest_queued_at / SECOND
                stats = replace(stats, pending=backlog.messages, oldest_pending_at=oldest)
            # This outlasts a restart, and the success of other messages.
            if refusals := self._refusals.get(name):
                problem = stats.problem or refusals.cause
                stats = replace(stats, owed=refusals.messages, problem=problem)
            snapshots.append(stats)
        return snapshots

    def _notice(self, change: Change, labels: Mapping[str, str], url: str | None) -> dict[str, Any]:
        return {
            "version": _NOTICE_VERSION,
            "id": _message_id(change),
            "kind": change.kind,
            "incident": change.incident.to_dict(),
            "labels": {**self._config.labels, **labels},
            "url": url,
        }

    def _keep_lease(self) -> None:
        while self._lease and not self._stopped.is_set():
            self._lease.keep()
            self._stopped.wait(_SECONDS_TO_RENEW)

    def _sender(
        self, config: NotifyConfig, name: str, kind: str, target: HttpTarget | KafkaTarget
    ) -> Sender:
        common = (name, self._store.outbox, self._lease)
        connection = _connection(config, kind, target)
        if isinstance(connection, AlertmanagerEndpoint):
            timing = Timing(parse_span(config.resend), parse_span(config.hold))
            return AlertmanagerSender(*common, connection, timing, self._monitors)
        return NoticeSender(*common, connection, kind == "slack" or target.acknowledgements)


@dataclass(frozen=True)
class Probe:
    """How a destination answered a request that pages nobody."""

    name: str
    warning: str | None = None
    error: str | None = None


def probe_destinations(config: NotifyConfig) -> list[Probe]:
    """Try all destinations at once."""

    def probe(name: str, kind: str, target: HttpTarget | KafkaTarget) -> Probe:
        try:
            with closing(_connection(config, kind, target)) as connection:
                return Probe(name, warning=connection.probe())
        except (DeliveryError, InputError) as error:
            return Probe(name, error=str(error))

    with ThreadPoolExecutor(8) as pool:
        return list(pool.map(lambda destination: probe(*destination), config.destinations()))


def _connection(
    config: NotifyConfig, kind: str, target: HttpTarget | KafkaTarget
) -> Destination | AlertmanagerEndpoint:
    timeout = parse_span(config.timeout) / SECOND
    if isinstance(target, KafkaTarget):
        from tocsin_connectors.notify.topic import TopicDestination

        return TopicDestination(target, timeout)
    if kind == "alertmanager":
        return AlertmanagerEndpoint(target, timeout)
    return (SlackWebhook if kind == "slack" else JsonWebhook)(target, timeout)


def _timing(config: NotifyConfig) -> tuple[str, ...]:
    return config.timeout, config.resend, config.hold


def _finish(senders: Collection[Sender], seconds_to_send: float, seconds_to_wait: float) -> None:
    began = time.monotonic()
    for sender in senders:
        sender.finish(began + seconds_to_send)
    for sender in senders:
        if sender.is_alive():
            sender.join(max(began + seconds_to_wait - time.monotonic(), 0))


def _rows(notice: dict[str, Any], destinations: Collection[str]) -> list[OutboxMessage]:
    incident_id = notice["incident"]["id"]
    return [OutboxMessage(name, notice["id"], incident_id, notice) for name in destinations]


def _message_id(change: Change) -> str:
    """The same for the same step of the same incident, in every run."""
    incident = change.incident
    if change.kind != "updated":
        return f"{incident.id}-{change.kind}"
    widened = list(incident.key) if incident.members else []
    step = hashlib.sha256(" ".join([incident.severity, *incident.detectors, *widened]).encode())
    return f"{incident.id}-updated-{step.hexdigest()[:8]}"

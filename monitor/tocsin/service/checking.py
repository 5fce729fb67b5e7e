"""A look at a monitor's state and at the start of its source, which changes neither."""

import time
from collections import Counter
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tocsin.config import Config, MonitorConfig
from tocsin.engine.places import Places, warnings_on_places
from tocsin.errors import UsageError
from tocsin.ordering import Verdict
from tocsin.service.rejects import as_records
from tocsin.service.resuming import resumable
from tocsin.service.shard import Shard
from tocsin.service.sources import Read, open_source
from tocsin.shards.keying import require_keyed
from tocsin.shards.resuming import saved_events
from tocsin.units import format_span
from tocsin_connectors.batch import EventBatch
from tocsin_connectors.errors import InputError
from tocsin_connectors.store import Store
from tocsin_connectors.store.errors import NoStoreError
from tocsin_connectors.store.records import now

_EVENTS_SHOWN = 5
_ENOUGH_MESSAGES = 1000
_LONGEST_LOOK_SECONDS = 15


@dataclass
class Findings:
    """What a check found out about a monitor."""

    monitor: str
    source: str
    settings: dict[str, str]
    saved_events: int | None = None
    looked_at: int = 0
    readable: int = 0
    first_events: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None


def check_monitor(config: Config, name: str) -> Findings:
    """Whether the monitor would start, and how it would read its first messages."""
    monitor = config.monitors[name]
    settings = {
        "bin": monitor.bin,
        "false_alarms": monitor.settings(name).budget,
        "lateness": format_span(monitor.ordering().lateness),
        "clock": monitor.clock,
    }
    columns = monitor.columns()
    settings |= {"watches": columns.measure} if columns.measure != "count" else {}
    for option in ("reported", "holidays", "calendar", "group", "explain", "place"):
        if given := getattr(monitor, option):
            settings[option] = given if isinstance(given, str) else ",".join(given)
    settings |= {"direction": monitor.direction} if monitor.direction != "both" else {}
    findings = Findings(name, str(monitor.source), settings)
    try:
        findings.saved_events = _saved_events(config, name)
        if monitor.shards and not monitor.rekey and findings.saved_events is None:
            require_keyed(name, monitor)
        _examine(_first_messages(name, monitor), monitor, findings)
    except (UsageError, InputError) as error:
        findings.error = str(error)
    return findings


def _saved_events(config: Config, name: str) -> int | None:
    path = Path(config.state)
    if "://" not in config.state and not (path.exists() and path.stat().st_size):
        if not path.parent.is_dir():
            raise UsageError(f"the folder for the state {path} does not exist: create it")
        return None
    if "://" in config.state:
        with suppress(NoStoreError), Store(config.state, read_only=True) as store:
            return saved_events(store, name, config.monitors[name])
        return None
    with Store(config.state, read_only=True) as store:
        saved = resumable(name, config.monitors[name], store.load(name))
    if saved is None:
        return None
    return Shard(name, config.monitors[name], saved).events


def _first_messages(name: str, monitor: MonitorConfig) -> Read:
    first = Read()
    deadline = time.monotonic() + _LONGEST_LOOK_SECONDS
    with closing(open_source(name, monitor, None)) as source:
        while time.monotonic() < deadline:
            read = source.read(())
            if read.problem:
                raise InputError(read.problem)
            first.pieces += read.pieces
            first.rejects += read.rejects
            messages = len(first.rejects) + sum(len(piece.batch) for piece in first.pieces)
            if messages >= _ENOUGH_MESSAGES or read.caught_up_at:
                break
    return first


def _examine(read: Read, monitor: MonitorConfig, findings: Findings) -> None:
    findings.readable = sum(len(piece.batch) for piece in read.pieces)
    findings.looked_at = findings.readable + len(read.rejects)
    if not findings.readable and read.rejects:
        raise InputError(
            f"none of the first {len(read.rejects):,} messages can be read. "
            f"Of the first, {read.rejects[0].detail}"
        )
    if not findings.readable:
        matching = " that matches `where`" if monitor.where else ""
        findings.warnings.append(f"the source has no message{matching} yet")
    examples = {reject.reason: reject.detail for reject in reversed(read.rejects)}
    for reason, total in Counter(reject.reason for reject in read.rejects).items():
        findings.warnings.append(f"{total:,} would be set aside as {reason}: {examples[reason]}")
    _examine_fields(read, monitor, findings)
    ordering = monitor.ordering()
    verdicts = np.zeros(len(Verdict), np.int64)
    for piece in read.pieces:
        shown = piece.batch.take(slice(_EVENTS_SHOWN - len(findings.first_events)))
        findings.first_events += as_records(shown, monitor.columns())
        judged = ordering.admit(piece.batch, piece.partition, now=now()).verdicts
        verdicts += np.bincount(judged, minlength=len(Verdict))
    if late := verdicts[Verdict.LATE]:
        findings.warnings.append(
            f"{late:,} are too far out of order and would be set aside as late: raise lateness, "
            "or use tocsin replay, which takes any order"
        )
    if future := verdicts[Verdict.FUTURE]:
        findings.warnings.append(
            f"{future:,} are far ahead and would be set aside as future: check timezone"
        )


def _examine_fields(read: Read, monitor: MonitorConfig, findings: Findings) -> None:
    if not findings.readable:
        return
    batch, columns = EventBatch.concat([piece.batch for piece in read.pieces]), monitor.columns()
    for name in (*columns.group, *columns.explain):
        if name in batch.fields and batch.fields[name].null_count == len(batch):
            findings.warnings.append(f"no message has a value for {name}: check its spelling")
    if columns.place:
        grids = Places(None)
        grids.count(batch)
        findings.warnings += warnings_on_places(grids.state["unplaced"], grids.state["swapped"])

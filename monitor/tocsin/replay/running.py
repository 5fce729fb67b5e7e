"""Reading whole files, and running their events through a new engine."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from tocsin.calendars import read_calendar
from tocsin.errors import UsageError
from tocsin.incident import Change, Incident
from tocsin.replay.plan import Extent, Timeline, check_bin, default_bin
from tocsin.replay.record import Recording
from tocsin.settings import Settings
from tocsin.units import DAY, format_instant, format_span, to_datetime
from tocsin_connectors.batch import EventBatch
from tocsin_connectors.decode import Columns, Repeats
from tocsin_connectors.errors import InputError
from tocsin_connectors.files import History, Listener, Reading
from tocsin_connectors.stamps.rules import EARLIEST, LATEST

if TYPE_CHECKING:
    from tocsin.engine import Engine

_MOSTLY_RISING = 15  # rises for each fall: counts of a bin fall about as often as they rise
_BINS_PER_STEP = 1 << 16


class Ledger:
    """An engine's incidents, each in its latest state, in order of firing."""

    def __init__(self, engine: "Engine") -> None:
        self._engine = engine
        self._by_id: dict[str, Incident] = {}

    def record(self, changes: Iterable[Change]) -> list[Incident]:
        """Note what the engine returned, and give each incident that changed once."""
        changed = {change.incident.id: change.incident for change in changes}
        self._by_id |= changed
        return list(changed.values())

    def judge(self, incident: Incident, verdict: str) -> None:
        """Pass a verdict on to the engine, with the incident as it now stands."""
        if incident.id not in self._by_id:
            raise UsageError(f"incident {incident.id} is not one of this monitor's")
        self._engine.teach(self._by_id[incident.id], verdict)

    @property
    def incidents(self) -> list[Incident]:
        """All of them. Open ones have their counts as of the last closed bin."""
        still_open = {incident.id: incident for incident in self._engine.open_incidents()}
        return sorted((self._by_id | still_open).values(), key=lambda at: at.fired_at)


@dataclass(frozen=True)
class Replayed:
    """A finished replay."""

    settings: Settings
    columns: Columns
    """With what was chosen from the data."""
    engine: "Engine"
    ledger: Ledger
    repeats: Repeats
    extent: Extent
    events: int
    recording: Recording | None


def make_settings(columns: Columns, choices: Mapping[str, Any]) -> Settings:
    """Settings from those of `choices` that are not None."""
    given = {name: value for name, value in choices.items() if value is not None}
    labels = tuple(dict.fromkeys((*columns.key, *columns.group)))
    if "calendar" in given:
        given["calendar"] = read_calendar(given["calendar"], labels, columns.timezone)
    return Settings.for_columns(columns, **given)


def check_choices(columns: Columns, choices: Mapping[str, Any]) -> None:
    """Refuse what is wrong whatever the bin will be, before a long file is read."""
    if choices.get("name") == "":
        raise UsageError("the monitor's name is empty: give one, such as errors")
    make_settings(columns, {**choices, "bin": "1s"} if choices.get("bin") is None else choices)


def replay(
    inputs: Any,
    columns: Columns,
    choices: Mapping[str, Any],
    listener: Listener,
    record: bool = False,
) -> Replayed:
    """Read files or frames, and run their events through a new engine in time order.

    `choices` holds fields of `Settings`. The bin and the budget may be left to the data.
    With `record`, what a report draws is kept.
    """
    check_choices(columns, choices)
    history, timeline, checked, last_event = History(), Timeline(), False, EARLIEST
    for part in Reading(inputs, replace(columns, loose_counts=True), listener).parts():
        history.add(part.decoded)
        timeline.add(part.decoded.batch.time)
        last_event = max(last_event, _last_event(part.decoded.batch))
        if columns.measure == "count" and not checked and len(part.decoded.batch):
            checked = True
            _note_if_cumulative(part.decoded.batch, columns, listener)
    extent = timeline.extent()
    settings = _plan(columns, choices, extent, listener)
    _report_strays(extent, history.rows - extent.rows, listener)

    from tocsin.engine import Engine  # Only now, so that bad input is refused without numba.

    engine = Engine(settings, traced=record)
    ledger = Ledger(engine)
    recording = Recording(settings, extent) if record else None

    def note(changes: list[Change]) -> None:
        ledger.record(changes)
        if recording:
            recording.keep(changes)

    events, reached = 0, extent.first
    for batch in history.in_order():
        batch = _within(batch, extent)
        engine.add(batch)
        events += batch.events
        if recording:
            recording.count(batch)
        while len(batch) and reached < batch.time[-1]:
            reached = min(reached + _BINS_PER_STEP * settings.bin_width, int(batch.time[-1]))
            note(engine.advance(min(reached, last_event)))
            listener.progress("replaying", reached - extent.first, extent.span)
    note(engine.finish(last_event))
    if history.repeated:
        listener.note(f"dropped {history.repeated:,} rows whose {columns.id} had been seen")
    _report_limits(engine, listener)
    return Replayed(
        settings, part.columns, engine, ledger, history.repeats, extent, events, recording
    )


def _last_event(batch: EventBatch) -> int:
    """After it a file may still have reports, but no longer all of them."""
    return (
        LATEST
        if batch.delay is None
        else int((batch.time - batch.delay.astype(np.int64)).max(initial=EARLIEST))
    )


def _plan(
    columns: Columns, choices: Mapping[str, Any], extent: Extent, listener: Listener
) -> Settings:
    counted = any((columns.count, columns.value, columns.counter))
    bin = choices.get("bin") or default_bin(extent, counted)
    settings = make_settings(columns, {**choices, "bin": bin})
    check_bin(settings.bin_width, extent, counted, listener.warn)
    if extent.tabulated and not counted:
        listener.note(
            f"the same number of rows comes every {format_span(extent.resolution)}, as in a table "
            "of counts, and each is taken as one event: if a column holds counts, give --count"
        )
    # A bin's edges, in any zone, must be dates that Python can hold.
    margin = settings.bin_width + 2 * DAY
    if extent.first < EARLIEST + margin or extent.last > LATEST - margin:
        raise InputError(
            f"the times run from {_instant(extent.first)} to {_instant(extent.last)}, to the edge "
            "of the calendar: remove the rows that hold a placeholder for a time"
        )
    chosen = [f"--bin {bin}"] if not choices.get("bin") else []
    if settings.false_alarms is None and settings.thresholds == "calibrated":
        chosen.append(f"--false-alarms {settings.budget}")
    if chosen:
        listener.note(f"chose {' '.join(chosen)}")
    return settings


def _note_if_cumulative(batch: EventBatch, columns: Columns, listener: Listener) -> None:
    if batch.count is None:
        return
    order = np.lexsort(
        (batch.time, *(column.dictionary_encode().indices.to_numpy() for column in batch.key))
    )
    steps = np.diff(batch.count[order])[np.diff(batch.time[order]) > 0]
    if (rises := np.count_nonzero(steps > 0)) >= _MOSTLY_RISING * (np.count_nonzero(steps < 0) + 1):
        listener.note(
            f"{columns.count} rises in {rises:,} of {len(steps):,} steps and hardly ever falls: "
            "if it is a running total, give --counter in place of --count"
        )


def _report_strays(extent: Extent, rows: int, listener: Listener) -> None:
    if rows:
        stamps = ", ".join(map(_instant, extent.strays[:5]))
        counted = "1 row" if rows == 1 else f"{rows:,} rows"
        listener.warn(f"set aside {counted} stamped far from all the rest: {stamps}")


def _report_limits(engine: "Engine", listener: Listener) -> None:
    from tocsin.engine.places import EVENTS_TO_SIZE, warnings_on_places

    status = engine.status()
    if status.evictions:
        listener.warn(f"keys were forgotten {status.evictions:,} times: raise --max-keys")
    for warning in warnings_on_places(status.unplaced, status.swapped):
        listener.warn(warning)
    if engine.settings.placed and not status.areas:
        listener.warn(f"no area was watched: that begins after {EVENTS_TO_SIZE} rows with a place")
    if status.warming_up:
        listener.warn(
            f"the data ended before a baseline was learned, {int(100 * status.warmed)}% of the way "
            "through the warm-up, so nothing could fire: give more history or a shorter --bin"
        )


def _within(batch: EventBatch, extent: Extent) -> EventBatch:
    start, end = batch.time.searchsorted([extent.first, extent.last + 1])
    return batch.take(slice(start, end))


def _instant(time: int) -> str:
    return format_instant(to_datetime(time))

"""The online detectors, from Python."""

import logging
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import date, timedelta
from os import PathLike
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

from tocsin.errors import UsageError
from tocsin.incident import Change, Incident, check_verdict
from tocsin.replay import Ledger, check_choices, make_settings, replay
from tocsin.settings import Settings
from tocsin.units import format_span, parse_span, split_names
from tocsin_connectors.cells import text_array
from tocsin_connectors.decode import Columns, Repeats
from tocsin_connectors.decode.conditions import Where, conditions_in
from tocsin_connectors.files import History, Listener, Reading
from tocsin_connectors.stamps import explain_stamp, parse_stamps

if TYPE_CHECKING:
    from tocsin.engine import Engine
    from tocsin.ordering import Admission

Names = str | Sequence[str] | None
Span = str | timedelta | None


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=2)


_LISTENER = Listener(note=logging.getLogger("tocsin").info, warn=_warn)


class Monitor:
    """Learns what is usual for each key of an event stream, and reports incidents.

    The arguments are the flags of `tocsin replay`, and `lateness`: how far behind the newest
    stamp an event may come to `update` and still count. Data is a pandas, polars or Arrow table,
    a dict of arrays, a list of dicts, a path, or a list of tables or paths.

    >>> import numpy as np
    >>> counts = np.random.default_rng(0).poisson(20, 600)  # Simulated.
    >>> counts[500:510] += 60
    >>> minutes = np.datetime64("2026-03-02T00:00") + np.arange(600)
    >>> monitor = Monitor(time="at", count="errors", false_alarms="1/30d")
    >>> [(found.direction, f"{found.started_at:%H:%M}") for found in
    ...  monitor.replay({"at": minutes, "errors": counts})]
    [('up', '08:20')]
    """

    def __init__(
        self,
        *,
        time: Names = None,
        key: Names = None,
        type: str | None = None,
        count: str | None = None,
        mark: str | None = None,
        where: Mapping[str, Any] | Sequence[str] | None = None,
        id: str | None = None,
        bin: Span = None,
        false_alarms: str | None = None,
        detectors: Names = None,
        lateness: Span = None,
        thresholds: str = Settings.thresholds,
        alpha: float = Settings.alpha,
        min_count: int = Settings.min_count,
        min_ratio: float = Settings.min_ratio,
        new_normal: Span = None,
        max_keys: int = Settings.max_keys,
        seed: int = Settings.seed,
        name: str = Settings.name,
        timezone: str | ZoneInfo = Columns.timezone,
        time_format: str | None = None,
        time_unit: str | None = None,
        date_order: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        max_unreadable: float = Columns.max_unreadable,
        max_message_size: int = Columns.max_message_size,
        records: str | None = None,
        format: str | None = None,
        pattern: str | None = None,
        weeks: str | None = None,
        exposure: str | None = None,
        share: Mapping[str, Any] | Sequence[str] | None = None,
        value: str | None = None,
        aggregate: str | None = None,
        counter: str | None = None,
        direction: str = Settings.direction,
        holidays: str | None = None,
        calendar: str | PathLike[str] | None = None,
        reported: str | None = None,
        group: Names = None,
        explain: Names = None,
        place: Names = None,
    ) -> None:
        self._columns = Columns(
            time=_names(time),
            key=_names(key),
            type=_name(type, "type"),
            count=_name(count, "count"),
            mark=_name(mark, "mark"),
            where=_conditions(where or {}),
            id=_name(id, "id"),
            timezone=str(timezone),
            time_format=time_format,
            time_unit=time_unit,
            date_order=date_order,
            decimal=decimal,
            encoding=encoding,
            sheet=sheet,
            max_unreadable=max_unreadable,
            max_message_size=max_message_size,
            records=records,
            format=format,
            pattern=pattern,
            weeks=weeks,
            exposure=_name(exposure, "exposure"),
            share=_conditions(share or {}),
            value=_name(value, "value"),
            aggregate=aggregate,
            counter=_name(counter, "counter"),
            reported=_name(reported, "reported"),
            group=_names(group),
            explain=_names(explain),
            place=_names(place),
            loose_counts=True,
        )
        self._choices = {
            "name": str(name),
            "bin": _span(bin),
            "false_alarms": None if false_alarms is None else str(false_alarms),
            "detectors": None if detectors is None else _names(detectors),
            "thresholds": thresholds,
            "alpha": alpha,
            "min_count": min_count,
            "min_ratio": min_ratio,
            "new_normal": _span(new_normal),
            "max_keys": max_keys,
            "seed": seed,
            "direction": direction,
            "holidays": holidays,
            "calendar": calendar,
        }
        check_choices(self._columns, self._choices)
        allowed = _span(lateness)
        self._lateness = None if allowed is None else parse_span(allowed, "lateness")
        self._stream: _Stream | None = None

    @property
    def incidents(self) -> list[Incident]:
        """Every incident so far, in its latest state, in order of firing."""
        return [] if self._stream is None else self._stream.ledger.incidents

    def replay(self, data: Any) -> list[Incident]:
        """Start afresh and run over history in any order, as `tocsin replay` does.

        `update` can go on from there, with what was learned.
        """
        done = replay(data, self._columns, self._choices, _LISTENER)
        self._stream = _Stream(
            done.settings, done.columns, self._lateness, done.engine, done.ledger
        )
        self._stream.repeats = done.repeats
        return self.incidents

    def update(self, data: Any) -> list[Incident]:
        """Take in the next events, and return the incidents that fired, changed or resolved.

        A bin is judged once an event is `lateness` past its end. Left out, the bin is 1m.
        """
        return self._started().update(data)

    def advance(self, time: str | float | date) -> list[Incident]:
        """Say that this time has come though no event shows it, so that silence is noticed."""
        stream = self._started()
        cell = text_array([time])
        for rules in (
            stream.columns.stamp_rules,
            Columns(timezone=self._columns.timezone).stamp_rules,
        ):
            stamps = parse_stamps(cell, rules)
            if stamps.readable[0]:
                return stream.follow(stream.ordering.advance_to(int(stamps.time[0])))
        raise UsageError(explain_stamp(cell, 0, stream.columns.stamp_rules))

    def finish(self) -> list[Incident]:
        """Judge the bins that are still waiting, and return the incidents that changed."""
        if self._stream is None:
            return []
        return self._stream.follow(self._stream.ordering.flush(), finish=True)

    def judge(self, incident: Incident, verdict: str) -> None:
        """Say that an incident was "real", or "expected". Later bins are judged accordingly."""
        self._started().ledger.judge(incident, check_verdict(verdict))

    def _started(self) -> "_Stream":
        if self._stream is None:
            from tocsin.engine import Engine

            settings = make_settings(self._columns, self._choices)
            engine = Engine(settings)
            self._stream = _Stream(settings, self._columns, self._lateness, engine, Ledger(engine))
        return self._stream


class _Stream:
    """An engine behind event-time ordering."""

    def __init__(
        self,
        settings: Settings,
        columns: Columns,
        lateness: int | None,
        engine: "Engine",
        ledger: Ledger,
    ) -> None:
        from tocsin.ordering import Ordering

        # A stream goes on however many of its rows are unreadable.
        self.columns = replace(columns, max_unreadable=1)
        self.ledger = ledger
        self.ordering = Ordering(settings, lateness)
        self.ordering.track([0])
        self._engine = engine
        self.repeats = Repeats()

    def update(self, data: Any) -> list[Incident]:
        if isinstance(data, list | tuple | dict) and not data:
            return []
        history = History(self.repeats)
        reading = Reading(data, self.columns, _LISTENER, more_to_come=True)
        for part in reading.parts(allow_empty=True):
            history.add(part.decoded)
            self.columns = part.columns
        return self.follow(self.ordering.admit(batch) for batch in history.in_order())

    def follow(self, admissions: Iterable["Admission"], finish: bool = False) -> list[Incident]:
        from tocsin.ordering import Verdict

        changes: list[Change] = []
        late = stray = 0
        for admission in admissions:
            late += int((admission.verdicts == Verdict.LATE).sum())
            stray += int((admission.verdicts == Verdict.FUTURE).sum())
            if len(accepted := admission.accepted):
                late += int(self._engine.add(accepted).sum())
        for step in self.ordering.steps():
            changes += self._engine.advance(step.until)
        if finish:
            changes += self._engine.finish()
        changed = self.ledger.record(changes)
        if late:
            _warn(f"rows set aside because their bin had closed: {late:,}; raise lateness")
        if stray:
            _warn(f"rows set aside because they are stamped far ahead of the rest: {stray:,}")
        return changed


def _names(names: Names) -> tuple[str, ...]:
    if names is None or isinstance(names, str):
        return split_names(names)
    # A data frame's columns may be numbers.
    return tuple(str(name).strip() for name in (names if isinstance(names, Iterable) else [names]))


def _name(name: object, argument: str) -> str | None:
    if isinstance(name, Iterable) and not isinstance(name, str):
        raise UsageError(f"{argument} takes one column: give its name, not a list")
    return None if name is None else str(name)


def _span(span: Span) -> str | None:
    if isinstance(span, timedelta):
        return format_span(span // timedelta(microseconds=1))
    return None if span is None else str(span)


def _conditions(where: Mapping[str, Any] | Sequence[str]) -> Where:
    if not isinstance(where, Mapping | list | tuple):
        raise UsageError(
            "where must map columns to values, such as {'level': 'error'}, "
            "or list conditions, such as ['status>=500']"
        )
    return conditions_in(where)

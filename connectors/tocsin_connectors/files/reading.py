"""Reading one or more sources from end to end, and telling the user what was set aside."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from tocsin_connectors.cells import (
    EITHER_SIGN,
    as_numbers,
    as_text,
    decimal_sign_shown,
    is_ambiguous,
    is_number_type,
    quoted,
)
from tocsin_connectors.decode.columns import Columns
from tocsin_connectors.decode.events import Decoded, Sieve, explain_number, to_events
from tocsin_connectors.decode.names import matching_names
from tocsin_connectors.errors import InputError
from tocsin_connectors.files.choosing import choose_time
from tocsin_connectors.files.logs import LogSource
from tocsin_connectors.files.opening import open_sources
from tocsin_connectors.files.source import Rows, Source, with_inner_columns
from tocsin_connectors.stamps import join_time, parse_stamps
from tocsin_connectors.stamps.layouts import format_lacks_year
from tocsin_connectors.stamps.survey import Survey, is_free_text
from tocsin_connectors.stamps.years import Rollover, YearSurvey

_SHOWN = 5
_HOPELESS = 10_000
"""With this many unreadable rows and no other, the rest is not tried."""


def _ignore(*_: object) -> None:
    return None


class Listener(NamedTuple):
    """Where a reading reports to."""

    note: Callable[[str], None] = _ignore
    """What was chosen for the user."""
    warn: Callable[[str], None] = _ignore
    """What may make the result wrong."""
    progress: Callable[[str, int, int], None] = _ignore


class Part(NamedTuple):
    """A chunk of a source, and the events in it."""

    source: Source
    columns: Columns
    """With what the source's own content has settled."""
    rows: Rows
    """Its cells go by the names that the user gave."""
    decoded: Decoded
    yearless: bool = False
    """Whether the years of its stamps follow from the whole source."""


@dataclass
class _Tally:
    kept: int = 0
    unselected: int = 0
    unreadable: int = 0
    in_clock_change: int = 0
    examples: list[str] = field(default_factory=list)

    def add(self, source: Source, rows: Rows, decoded: Decoded) -> None:
        self.kept += len(decoded.rows)
        self.unselected += rows.size - len(decoded.rows) - len(decoded.rejections)
        self.unreadable += len(decoded.rejections) + len(rows.broken)
        self.in_clock_change += decoded.in_clock_change
        if room := _SHOWN - len(self.examples):
            faults = [(rows.place(at.index), at.detail) for at in decoded.rejections[:room]]
            faults += [(at.index, at.detail) for at in rows.broken[:room]]
            self.examples += [
                f"{source.place_name} {place}: {detail}" for place, detail in sorted(faults)[:room]
            ]


class Reading:
    """Files or data frames, opened and checked against the columns that the user named."""

    def __init__(
        self,
        inputs: Any,
        columns: Columns,
        listener: Listener | None = None,
        *,
        needs_time: bool = True,
        wanted: Sequence[str] = (),
        more_to_come: bool = False,
    ) -> None:
        """`wanted` holds further names that help to find the header.

        With `more_to_come`, what these rows settle must be safe for later ones too.
        """
        self._more_to_come = more_to_come
        self.listener = listener or Listener()
        seeks_time = needs_time and not columns.time
        self.sources = open_sources(inputs, columns, wanted, seeks_time)
        if columns.where and self.sources:
            columns = _with_literal_names(columns, self.sources[0])
        self.columns = columns
        for source in self.sources:
            if isinstance(source, LogSource) and not columns.line_format:
                self.listener.note(f"chose --format {source.format} for {source.label}")
        if seeks_time:
            time, others = choose_time(self.sources[0], columns.stamp_rules, columns.reported)
            also = f" (times are also in {', '.join(others)})" if others else ""
            self.listener.note(f"chose --time {','.join(time)}{also}")
            self.columns = replace(columns, time=time)
        for source in self.sources:
            for name in self.columns.names:
                source.resolve(name)

    def chunks(self, source: Source, names: Sequence[str], skim: bool = False) -> Iterator[Rows]:
        """The cells of a source, under the names that the user gave."""
        places = {name: source.locate(name) for name in names}
        read = source.skim if skim else source.read
        for rows in read(list(dict.fromkeys(own for own, _ in places.values()))):
            yield with_inner_columns(rows, places, self.columns, source.listed)

    def parts(
        self, extra: Sequence[str] = (), plain_time: str | None = None, allow_empty: bool = False
    ) -> Iterator[Part]:
        """All rows, with the `extra` columns too. Raises InputError if too many are unreadable.

        `plain_time` names one of `extra` in which each row must have a number.
        """
        kept = unselected = 0
        surveys = [self._survey(source, self.columns) for source in self.sources]
        for number, (source, survey) in enumerate(zip(self.sources, surveys, strict=True)):
            columns = self._settle(source, self.columns, survey, surveys)
            tally = _Tally()
            years = self._years(source, survey)
            for part in self._parts_of(source, columns, years, extra, plain_time):
                tally.add(source, part.rows, part.decoded)
                if tally.unreadable >= _HOPELESS and not tally.kept and columns.max_unreadable < 1:
                    break
                yield part
                done = int(1000 * (number + part.rows.share_done))
                self.listener.progress("reading", done, 1000 * len(self.sources))
            self._report(source, tally)
            kept, unselected = kept + tally.kept, unselected + tally.unselected
        if not kept and not allow_empty:
            raise InputError(self._why_empty(unselected))

    def _parts_of(
        self,
        source: Source,
        columns: Columns,
        years: Rollover,
        extra: Sequence[str],
        plain_time: str | None,
    ) -> Iterator[Part]:
        shown, assumed = None, False
        numbers = [*columns.numeric, plain_time, *(columns.time if columns.time_unit else ())]
        for rows in self.chunks(source, [*columns.names, *extra]):
            numeric = [rows.cells[name] for name in numbers if name]
            shown = shown or columns.decimal or decimal_sign_in(numeric)
            sieve = Sieve(rows.size, _SHOWN)
            decimal = shown or source.decimal
            sieve.select(rows.cells, rows.also, columns, decimal)
            assumed = assumed or (not shown and self.note_assumed_sign(source, numeric))
            if plain_time:
                cells = rows.cells[plain_time]
                explain = partial(explain_number, cells, decimal=decimal, wanted="a time")
                sieve.reject(np.isnan(as_numbers(cells, decimal)), "bad_time", explain)
            decoded = to_events(rows.cells, columns, sieve, decimal, years)
            yield Part(source, columns, rows, decoded, years.previous is not None)

    def note_assumed_sign(self, source: Source, numbers: Sequence[pa.Array]) -> bool:
        """Say so if these numbers, which show no decimal sign, rest on the delimiter's."""
        for cells in numbers if source.decimal == "," else ():
            if (unsure := is_ambiguous(as_text(cells), EITHER_SIGN)).any():
                row = int(unsure.argmax())
                self.listener.note(
                    f"chose --decimal , for {source.label}, since it has ; between its cells: "
                    f"{quoted(cells, row)} is {as_numbers(cells[row : row + 1], ',')[0]:g}"
                )
                return True
        return False

    def settled(self) -> tuple[Columns, Rollover]:
        """The choices for the first source, with what its content shows about its times."""
        survey = self._survey(self.sources[0], self.columns)
        columns = self._settle(self.sources[0], self.columns, survey, [])
        return columns, self._years(self.sources[0], survey)

    def _years(self, source: Source, survey: Survey) -> Rollover:
        """The years for stamps that have none."""
        time, rules, found = self.columns.time, self.columns.stamp_rules, YearSurvey()
        if time and (survey.yearless or (rules.format and format_lacks_year(rules.format))):
            for rows in self.chunks(source, time, skim=True):
                parse_stamps(join_time({name: rows.cells[name] for name in time}), rules, found)
        years = found.rollover(source.written)
        if found.stamps:
            chosen = f"it begins in {years.year}" if years.year else "each is in the nearest past"
            self.listener.note(f"the times of {source.label} have no year: {chosen}")
        return years

    def _survey(self, source: Source, columns: Columns) -> Survey:
        survey = Survey()
        # A condition on the time itself needs what the survey is to settle.
        others = tuple(at for at in columns.where if at[0].strip() not in columns.time)
        compared = Columns(where=others, decimal=columns.decimal, timezone=columns.timezone)
        if columns.time and not columns.time_format:
            for rows in self.chunks(source, [*columns.time, *compared.names]):
                sieve = Sieve(rows.size)
                sieve.select(rows.cells, rows.also, compared, source.decimal)
                cells = join_time({name: rows.cells[name] for name in columns.time})
                cells = cells.filter(sieve.kept)
                if columns.max_unreadable < 1 and not survey.stamps and is_free_text(cells):
                    raise InputError(
                        f"{source.label}, column {','.join(columns.time)}: it holds text such as "
                        f"{quoted(cells, 0)}, not times: give another --time, or --time-format"
                    )
                survey.add(cells)
                if survey.stamps and not survey.needs_whole_column:
                    break
        return survey

    def _settle(
        self, source: Source, columns: Columns, survey: Survey, all_surveys: list[Survey]
    ) -> Columns:
        where = f"{source.label}, column {','.join(columns.time)}"
        rules = columns.stamp_rules
        if rules.order is None:
            try:
                rules = rules._replace(order=survey.order(self._more_to_come))
            except InputError as error:
                shown = {order for other in all_surveys for order in other.only_in}
                if len(shown) != 1:
                    raise InputError(f"{where}: {error}") from None
                rules = rules._replace(order=shown.pop())
        if rules.unit is None and columns.time:
            rules = survey.rules_for_numbers(columns.time[0], rules)
        rules = rules._replace(weeks=rules.weeks or survey.weeks())
        for flag, given, chosen in (
            ("--weeks", columns.weeks, rules.weeks),
            ("--date-order", columns.date_order, rules.order),
            ("--time-unit", columns.time_unit, rules.unit),
            ("--time-format", columns.time_format, rules.format),
        ):
            if chosen != given:
                self.listener.note(f"chose {flag} {chosen} for {where}")
        return replace(
            columns,
            date_order=rules.order,
            time_unit=rules.unit,
            time_format=rules.format,
            weeks=rules.weeks,
        )

    def _report(self, source: Source, tally: _Tally) -> None:
        for remark in source.remarks.values():
            self.listener.warn(f"{source.label}: {remark}")
        if tally.in_clock_change:
            self.listener.note(
                f"{source.label}: {tally.in_clock_change:,} of its local times fall in a clock "
                "change, and were given the offset from before it"
            )
        if not tally.unreadable:
            return
        total = tally.kept + tally.unreadable
        counted = f"{source.label}: {tally.unreadable:,} of {total:,} rows cannot be read"
        limit = self.columns.max_unreadable
        # One bad row, such as a line of totals, must not refuse a short file.
        if tally.unreadable > max(limit * total, 1 if limit and tally.kept else 0):
            advice = f", which is above the limit of {limit:.0%} (--max-unreadable)"
            raise InputError("\n  ".join([counted + advice * bool(tally.kept), *tally.examples]))
        self.listener.warn(f"{counted} and were set aside: {'; '.join(tally.examples)}")

    def _why_empty(self, unselected: int) -> str:
        labels = ", ".join(source.label for source in self.sources)
        if not unselected:
            return f"{labels} has no rows: it is empty below its header"
        wanted = dict.fromkeys(condition.name for condition in self.columns.conditions)
        seen = []
        for rows in self.chunks(self.sources[0], list(wanted)):
            values = {name: as_text(rows.cells[name]).unique()[:8].to_pylist() for name in wanted}
            seen = [f"{name} holds {', '.join(map(repr, values[name]))}" for name in wanted]
            break
        conditions = " ".join(f"--where {condition}" for condition in self.columns.conditions)
        return f"no row of {labels} matches {conditions}: among others, {'; '.join(seen)}"


def _with_literal_names(columns: Columns, source: Source) -> Columns:
    """A column's own name may hold an operator, as in `a~b=c`."""
    readings = zip(columns.where, (at.as_equality() for at in columns.conditions), strict=True)
    where = tuple(
        other if other and matching_names(other[0], source.names) else given
        for given, other in readings
    )
    return replace(columns, where=where)


def decimal_sign_in(columns: Sequence[pa.Array]) -> str | None:
    """The decimal sign that these columns of numbers show, if any."""
    texts = [as_text(cells) for cells in columns if not is_number_type(cells.type)]
    return decimal_sign_shown(pa.concat_arrays(texts)) if texts else None

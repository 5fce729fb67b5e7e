"""Days and spans that the user knows to be special: public holidays, and a calendar file's rows."""

import csv
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from zoneinfo import ZoneInfo

from tocsin.errors import UsageError
from tocsin.units import from_datetime

ACTIONS = ("learn", "mute")
MOST_NAMES = 32
"""Of a calendar's rows that are learned, and likewise of a country's holidays."""
_OWN_COLUMNS = ("start", "end", "name", "action")


@dataclass(frozen=True)
class CalendarRow:
    """A span, in microseconds, whose effect is learned under its name or which is muted."""

    start: int
    end: int
    name: str
    action: str = "learn"
    key: tuple[tuple[str, str], ...] = ()
    """Columns and values. It is for the keys that have them all, and with none for all keys."""


@cache
def holidays_in(place: str, year: int) -> dict[date, str]:
    """The public holidays of a country such as "US", or of a part of one such as "DE-BY"."""
    import holidays  # It takes long to load, and few monitors use it.

    country, _, part = place.partition("-")
    parts = holidays.list_supported_countries().get(country.upper())
    if parts is None:
        names = {name.lower(): code for name, code, *_ in holidays.registry.COUNTRIES.values()}
        names |= {code.lower(): code for code in names.values()}
        nearest = names[get_close_matches(country.lower(), names, n=1, cutoff=0)[0]]
        raise UsageError(
            f"holidays {place!r} is unknown: did you mean {nearest!r}? "
            "Give a country's code, such as US, or a part of one, such as DE-BY"
        )
    found = [name for name in parts if name.lower() == part.lower()]
    if part and not found:
        known = f"its parts are {', '.join(parts)}" if parts else "leave the part out"
        raise UsageError(f"holidays {place!r} names no part of {country.upper()}: {known}")
    # With no language given, the names would follow the machine's locale.
    subdivision = found[0] if found else None
    return dict(holidays.country_holidays(country.upper(), subdivision, year, language="en_US"))


def read_calendar(path: str | Path, key: tuple[str, ...], timezone: str) -> tuple[CalendarRow, ...]:
    """The rows of a CSV file, for a monitor with these key columns. Raises UsageError."""
    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            reader = csv.DictReader(file, restval="", skipinitialspace=True)
            _check_header(path, [name.strip() for name in reader.fieldnames or ()], key)
            lines = [(reader.line_num, cells) for cells in reader]
    except OSError as error:
        raise UsageError(f"cannot read the calendar {path}: {error.strerror}") from None
    except (UnicodeDecodeError, csv.Error):
        raise UsageError(f"the calendar {path} is not a CSV file in UTF-8") from None
    rows = []
    for line, cells in lines:
        try:
            if None in cells:
                raise UsageError("it has more cells than the header: quote a name with a comma")
            plain = {name.strip(): cell.strip() for name, cell in cells.items()}
            rows += [_row(plain, key, ZoneInfo(timezone))] if any(plain.values()) else []
        except UsageError as error:
            raise UsageError(f"the calendar {path}, line {line}: {error}") from None
    if len({row.name for row in rows if row.action == "learn"}) > MOST_NAMES:
        raise UsageError(
            f"the calendar {path} has over {MOST_NAMES} names to learn: "
            "give spans of one kind the same name"
        )
    return tuple(rows)


def _check_header(path: str | Path, names: list[str], key: tuple[str, ...]) -> None:
    if missing := [name for name in _OWN_COLUMNS[:3] if name not in names]:
        raise UsageError(
            f"the calendar {path} has no column {missing[0]}: it needs start, end, name"
        )
    if others := [name for name in names if name not in (*_OWN_COLUMNS, *key)]:
        raise UsageError(
            f"the calendar {path} has a column {others[0]!r}, which is no key column: "
            f"it may have {', '.join((*_OWN_COLUMNS, *key))}"
        )


def _row(cells: dict[str, str], key: tuple[str, ...], zone: ZoneInfo) -> CalendarRow:
    start, end = read_instant(cells["start"], zone, 0), read_instant(cells["end"], zone, 1)
    if end <= start:
        raise UsageError(
            f"it ends at {cells['end']}, which is not after its start, {cells['start']}"
        )
    action = cells.get("action", "").lower() or ACTIONS[0]
    if action not in ACTIONS:
        raise UsageError(f"the action {action!r} is unknown: use {' or '.join(ACTIONS)}")
    if action == "learn" and not cells["name"]:
        raise UsageError("it has no name to learn its effect under")
    named = (name for name in key if name not in _OWN_COLUMNS and cells.get(name))
    return CalendarRow(start, end, cells["name"], action, tuple((at, cells[at]) for at in named))


def read_instant(text: str, zone: ZoneInfo, days_later: int) -> int:
    """A date alone stands for its midnight, or for one that is so many days later."""
    try:
        moment = datetime.fromisoformat(text)
        moment += timedelta(days=days_later * (len(text) <= len("2026-01-01")))
        return from_datetime(moment if moment.tzinfo else moment.replace(tzinfo=zone))
    except (ValueError, OverflowError):
        raise UsageError(f"{text!r} is no time: write 2026-03-01 or 2026-03-01 22:00") from None

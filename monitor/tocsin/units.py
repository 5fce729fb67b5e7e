"""Spans, instants, budgets and lists as people write them. Inside, time is whole microseconds."""

import csv
import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from tocsin.errors import UsageError

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
MONTH = 2_629_746 * SECOND  # the mean. Bins of a whole number of these follow the calendar.

_UNITS = {
    "y": 365 * DAY,
    "mo": MONTH,
    "w": WEEK,
    "d": DAY,
    "h": HOUR,
    "m": MINUTE,
    "s": SECOND,
    "ms": 1000,
}
_ALIASES = {"min": "m", "sec": "s"}
_PART = r"(\d+(?:\.\d+)?)\s*(ms|mo|min|sec|[ywdhms])\s*"
_LONGEST = 10_000 * 365 * DAY
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def parse_span(text: str, name: str = "span") -> int:
    """Microseconds in "90s", "1h30m" or "7d"."""
    if not re.fullmatch(f"(?:{_PART})+", text.strip()):
        raise UsageError(
            f"{name} {text!r} is not a span of time: write a number and a unit "
            "(ms, s, m, h, d, w, mo, y), such as 90s, 1h or 7d"
        )
    span = sum(
        float(number) * _UNITS[_ALIASES.get(unit, unit)] for number, unit in re.findall(_PART, text)
    )
    if span > _LONGEST:
        raise UsageError(f"{name} {text!r} is too long: the most is 10000y")
    return round(span)


def format_span(span: int) -> str:
    """The shortest exact spelling that `parse_span` reads back."""
    for unit in ("mo", "d", "h", "m", "s"):
        if span and span % _UNITS[unit] == 0:
            return f"{span // _UNITS[unit]}{unit}"
    return f"{span / 1000:.3f}".rstrip("0").rstrip(".") + "ms" if span else "0s"


def describe_span(span: float) -> str:
    """A span for a sentence, rounded: "3 min", "5 h", "12 days"."""
    for unit, size in (("years", 365 * DAY), ("days", DAY)):
        if span >= 2 * size:
            return f"{span / size:,.0f} {unit}"
    for unit, size in (("h", HOUR), ("min", MINUTE)):
        if span >= 2 * size or span == size:
            return f"{span / size:.0f} {unit}"
    return f"{span / SECOND:.3g} s"


def parse_budget(text: str) -> float:
    """Mean microseconds between false alarms in a budget such as "1/30d" or "2/w"."""
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*/\s*(\S.*)", text)
    if match:
        with suppress(UsageError):
            span = parse_span(match[2] if match[2][0].isdigit() else f"1{match[2]}")
            if float(match[1]) > 0 and span > 0:
                return span / float(match[1])
    raise UsageError(
        f"false_alarms {text!r} is not a budget: write a count above zero per span "
        "in s, m, h, d, w or y, such as 1/30d"
    )


def split_names(text: str | None) -> tuple[str, ...]:
    """The names in "a,b". A name that holds a comma goes in double quotes."""
    names = next(csv.reader([(text or "").replace("\n", " ")], skipinitialspace=True), [])
    return tuple(name.strip() for name in names if name.strip())


def to_datetime(instant: int) -> datetime:
    """The UTC datetime that many microseconds after 1970."""
    return _EPOCH + timedelta(microseconds=instant)


def from_datetime(moment: datetime) -> int:
    """Microseconds since 1970 of an aware datetime."""
    return (moment - _EPOCH) // timedelta(microseconds=1)


def format_instant(moment: datetime) -> str:
    """RFC 3339 in UTC, with a fraction only where there is one."""
    return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")

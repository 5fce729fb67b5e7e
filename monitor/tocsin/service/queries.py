"""Reading a request's parameters. A wrong one raises UsageError."""

import json
from collections.abc import Mapping
from typing import Any

from tocsin.errors import UsageError
from tocsin.settings import Settings
from tocsin.units import format_instant, to_datetime

Query = Mapping[str, str]
Json = dict[str, Any]

_USUAL_LIMIT = 100
_LARGEST_LIMIT = 1000


class NotFoundError(LookupError):
    """What was asked for is not there. The message says what."""


def whole_number(query: Query, name: str, default: int, least: int, most: int) -> int:
    """The parameter of that name."""
    text = query.get(name, str(default))
    if not (text.isdecimal() and len(text) < 12 and least <= int(text) <= most):
        raise UsageError(f"{name} must be a number from {least} to {most}")
    return int(text)


def limit(query: Query) -> int:
    """How many items a page holds."""
    return whole_number(query, "limit", _USUAL_LIMIT, 1, _LARGEST_LIMIT)


def window(query: Query, deepest: int = 10**9) -> slice:
    """The page of a list whose cursor is the number of items before it."""
    start = whole_number(query, "after", 0, 0, deepest)
    return slice(start, start + limit(query))


def cursor(page: slice, count: int) -> str | None:
    """What to give as `after` for the page that follows, if that many items leave one."""
    return str(page.stop) if count > page.stop else None


def required(query: Query, name: str) -> str:
    """A parameter that has no default."""
    if name not in query:
        raise UsageError(f"the parameter {name} is missing")
    return query[name]


def key(query: Query, settings: Settings | None = None) -> dict[str, str]:
    """The key of a series, in the order of the monitor's columns if that is given."""
    try:
        found = json.loads(required(query, "key"))
        json.dumps(found, ensure_ascii=False).encode()
    except (json.JSONDecodeError, RecursionError, UnicodeError):
        found = None
    if not (isinstance(found, dict) and all(isinstance(value, str) for value in found.values())):
        raise UsageError('key must be a JSON object of strings, such as {"service": "cart"} or {}')
    if not found or settings is None or (len(found) == 1 and set(found) <= settings.other_columns):
        return found
    columns = settings.key
    if set(found) != set(columns):
        raise UsageError(f"key must be {{}} or have the fields {json.dumps(list(columns))}")
    return {column: found[column] for column in columns}


def instant(time: int | None) -> str | None:
    """Microseconds since 1970 as the API writes them."""
    return None if time is None else format_instant(to_datetime(time))

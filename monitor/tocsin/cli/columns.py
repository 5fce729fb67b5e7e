"""The file arguments and the column flags, the same on every command that has them."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

from tocsin.units import split_names

Command = Callable[..., Any]


def _joined(_context: click.Context, _flag: click.Parameter, values: tuple[str, ...]) -> str | None:
    return ",".join(values) if values else None


COMMA_LIST: dict[str, Any] = {"multiple": True, "callback": _joined}
"""For a flag that takes A,B. Repeated, it adds up: click would keep only the last."""

_ROLES: dict[str, dict[str, Any]] = {
    "time": {
        "metavar": "COL[,COL...]",
        "help": "The time: one column, a date and a time, or year, month, day, hour and minute.",
        **COMMA_LIST,
    },
    "key": {"metavar": "COL[,COL...]", "help": "What tells one series from another.", **COMMA_LIST},
    "type": {"metavar": "COL", "help": "The kind of event."},
    "count": {"metavar": "COL", "help": "How many events a row stands for."},
    "mark": {"metavar": "COL", "help": "The size of an event, such as a magnitude."},
}
_MEASURES: dict[str, dict[str, Any]] = {
    "exposure": {"metavar": "COL", "help": "What --count is out of. Their ratio is watched."},
    "share": {
        "metavar": "COL=VALUE",
        "multiple": True,
        "help": "Watch the share of rows that match, with the operators of --where.",
    },
    "value": {"metavar": "COL", "help": "Watch this number, such as a latency."},
    "aggregate": {
        "metavar": "NAME",
        "help": "mean, sum or max of a bin's values.  [default: mean]",
    },
    "counter": {"metavar": "COL", "help": "A cumulative count, which may reset or miss scrapes."},
    "reported": {"metavar": "COL", "help": "When a row became known, if that is after its time."},
    "group": {
        "metavar": "COL[,COL...]",
        "help": "Also watch each value of these, such as a rack.",
        **COMMA_LIST,
    },
    "explain": {
        "metavar": "COL[,COL...]",
        "help": "Search these for what holds an incident's excess.",
        **COMMA_LIST,
    },
    "place": {"metavar": "LAT,LON", "help": "Watch for clusters in space and time.", **COMMA_LIST},
}
_LISTS = ("time", "key", "group", "explain", "place")
_READING: dict[str, dict[str, Any]] = {
    "where": {
        "metavar": "COL=VALUE",
        "multiple": True,
        "help": "Read only such rows; also with !=, >, >=, <, <= or ~ (a regular expression). "
        "Repeat it for more values or columns.",
    },
    "id": {"metavar": "COL", "help": "Drop rows whose value here has been seen."},
    "records": {"metavar": "PATH", "help": "The list of records in JSON that has several lists."},
    "format": {
        "metavar": "NAME",
        "help": "csv, json, logfmt, syslog or access, if the content does not show it.",
    },
    "pattern": {"metavar": "REGEX", "help": "Read each line by the named groups of this."},
    "decimal": {"metavar": "SIGN", "help": "'.' or ',', if the numbers do not show it."},
    "encoding": {"metavar": "NAME", "help": "If it is not UTF-8, UTF-16 or Windows-1252."},
    "sheet": {"metavar": "NAME", "help": "The sheet of a workbook."},
    "max_unreadable": {
        "metavar": "SHARE",
        "type": float,
        "help": "Refuse a file with a larger share of unreadable rows.  [default: 0.05]",
    },
    "max_message_size": {
        "metavar": "BYTES",
        "type": int,
        "help": "Set aside longer lines and JSON values.  [default: 1048576]",
    },
}
_STAMPS: dict[str, dict[str, Any]] = {
    "timezone": {
        "metavar": "ZONE",
        "help": "For stamps without one, and for seasons.  [default: UTC]",
    },
    "time_format": {"metavar": "FORMAT", "help": "As for strptime, such as '%d/%m/%Y %H:%M'."},
    "time_unit": {
        "metavar": "UNIT",
        "help": "Of numeric times: ns, us, ms, s, m, h, d or w since 1970; "
        "y for calendar years; serial for spreadsheet days.",
    },
    "date_order": {"metavar": "ORDER", "help": "dmy, mdy or ymd, if the dates do not show it."},
    "weeks": {"metavar": "NAME", "help": "iso or cdc, if the week numbers do not show it."},
}

config_argument = click.argument("config_file", metavar="CONFIG", type=click.Path(readable=False))
file_argument = click.argument("file", type=click.Path(allow_dash=True, readable=False))
files_argument = click.argument(
    "files",
    metavar="FILE...",
    nargs=-1,
    required=True,
    type=click.Path(allow_dash=True, readable=False),
)


def column_options(*roles: str, measured: bool = False) -> Callable[[Command], Command]:
    """Add the column flags to a command, which gets them as one argument, `columns`.

    `roles` picks among time, key, type, count and mark; the default is all five. The flags that
    say how to read rows are always added, and with time those that say how to read stamps.
    `measured` adds those that watch something other than a count.
    `columns` is a `tocsin_connectors.decode.Columns`.
    """
    options = {role: _ROLES[role] for role in roles or _ROLES}
    options |= _MEASURES if measured else {}
    options |= (_STAMPS if "time" in options else {}) | _READING

    def decorate(command: Command) -> Command:
        @wraps(command)
        def with_columns(*arguments: Any, **flags: Any) -> Any:
            from tocsin_connectors.decode import Columns
            from tocsin_connectors.decode.conditions import conditions_in

            given = {name: flags.pop(name) for name in options}
            chosen = {name: value for name, value in given.items() if value is not None}
            chosen |= {name: split_names(given.get(name)) for name in _LISTS}
            chosen |= {name: conditions_in(given.get(name, ())) for name in ("where", "share")}
            return command(*arguments, columns=Columns(**chosen), **flags)

        for name, settings in reversed(options.items()):
            click.option("--" + name.replace("_", "-"), **settings)(with_columns)
        return with_columns

    return decorate

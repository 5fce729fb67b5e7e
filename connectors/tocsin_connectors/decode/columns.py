"""Which columns hold what, and how to read them."""

import codecs
import re
from dataclasses import dataclass

from tocsin_connectors.decode.conditions import Condition, Where
from tocsin_connectors.decode.grammars import user_grammar
from tocsin_connectors.decode.names import fold_name
from tocsin_connectors.errors import InputError
from tocsin_connectors.stamps import StampRules
from tocsin_connectors.stamps.rules import weeks_named

RECORD_KEY = "@key"
RECORD_TIME = "@timestamp"
OF_KAFKA = (RECORD_KEY, RECORD_TIME)

_LINE_FORMATS = {
    "logfmt": "logfmt",
    "syslog": "syslog",
    **dict.fromkeys(("access", "common", "combined"), "access"),
}
AGGREGATES = ("mean", "sum", "max")
_MEASURED_BY = ("exposure", "share", "value", "counter")
FORMATS = ("csv", "json", *_LINE_FORMATS)


@dataclass(frozen=True)
class Columns:
    """How rows or messages become events. Raises InputError if a choice cannot work.

    A name is a column of a table, or a dotted path into a JSON or Avro object.
    """

    time: tuple[str, ...] = ()
    """One stamp; a date and a time; or year, month, day, hour, minute and second."""
    key: tuple[str, ...] = ()
    type: str | None = None
    count: str | None = None
    mark: str | None = None
    fields: tuple[str, ...] = ()
    """Further columns to carry along as text, null where they are empty."""
    where: Where = ()
    """A row must equal one of the values given for a column, and satisfy all other conditions."""
    id: str | None = None
    timezone: str = "UTC"
    time_format: str | None = None
    time_unit: str | None = None
    date_order: str | None = None
    """How to read 01/02/2024: "dmy" or "mdy" ("ymd" for 24/01/02)."""
    decimal: str | None = None
    """The decimal sign, "." or ",". It settles numbers such as 1,234."""
    encoding: str | None = None
    """Of a text file. None: UTF-8, UTF-16 or Windows-1252, as its bytes show."""
    sheet: str | None = None
    """Of a workbook. None: the only one that has the columns."""
    max_unreadable: float = 0.05
    """A file with a larger share of unreadable rows is refused."""
    max_key_length: int = 1024
    """Bytes in a key, type or id."""
    max_message_size: int = 1 << 20
    """Bytes in a message or a line."""
    records: str | None = None
    """The path to the list of records in a wrapper. None: the list that has the columns."""
    format: str | None = None
    """One of `FORMATS`. None: as the content shows."""
    pattern: str | None = None
    """A regular expression whose named groups are the columns of a line."""
    weeks: str | None = None
    """How weeks are numbered: "iso" or "cdc". None: as the columns' names or a week 53 show."""
    stored_spellings: frozenset[str] | None = frozenset()
    """Keys such as 503.0 that a saved state holds, and that stay as written. None: all do."""
    exposure: str | None = None
    """What `count` is out of."""
    share: Where = ()
    """All rows are the exposure, and those that satisfy this are the events."""
    value: str | None = None
    """A number to watch in place of a count."""
    aggregate: str | None = None
    """One of `AGGREGATES`, for the values in a bin. None: the mean."""
    counter: str | None = None
    """A cumulative count."""
    loose_counts: bool = False
    """Whether a count may be a fraction, or not known: blank, NA or negative."""
    reported: str | None = None
    """When each row became known."""
    group: tuple[str, ...] = ()
    """Columns whose values are watched as well as the keys."""
    explain: tuple[str, ...] = ()
    """Columns that are searched when an incident fires."""
    place: tuple[str, ...] = ()
    """Latitude and longitude."""

    def __post_init__(self) -> None:
        self.stamp_rules.check()
        self._check_format()
        self._check_measure()
        for condition in self._all_conditions:
            condition.check(self.stamp_rules)
        if len(self.time) > 7:
            raise InputError("time names too many columns: at most year to second, and a zone")
        for role in ("key", "group", "explain", "place"):
            if len(set(names := getattr(self, role))) < len(names):
                raise InputError(f"{role} names a column twice: {', '.join(names)}")
        self._check_place()
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal {self.decimal!r} is unknown: use '.' or ','")
        if not 0 <= self.max_unreadable <= 1:
            raise InputError("max_unreadable is a share: use 0 to 1")
        if min(self.max_key_length, self.max_message_size) < 1:
            raise InputError("max_key_length and max_message_size must be at least 1")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise InputError(
                f"encoding {self.encoding!r} is unknown: use a name such as cp1251 or shift_jis"
            ) from None

    @property
    def stamp_rules(self) -> StampRules:
        """The choices that bear on time."""
        weeks = self.weeks or weeks_named(self.time)
        return StampRules(self.timezone, self.time_format, self.time_unit, self.date_order, weeks)

    @property
    def names(self) -> tuple[str, ...]:
        """Every column that is read, once each."""
        single = (self.reported, self.type, *self.numeric, self.id)
        tested = (condition.name for condition in self._all_conditions)
        names = (*self.time, *self.key, *single, *self.carried, *tested)
        return tuple(dict.fromkeys(name for name in names if name is not None))

    @property
    def carried(self) -> tuple[str, ...]:
        """The columns of a batch's `fields`."""
        others = (name for name in (*self.group, *self.explain) if name not in self.key)
        return tuple(dict.fromkeys((*self.fields, *others)))

    @property
    def numeric(self) -> tuple[str, ...]:
        """The columns that hold numbers."""
        named = self.count, self.mark, self.exposure, self.value, self.counter, *self.place
        return tuple(name for name in named if name is not None)

    @property
    def measure(self) -> str:
        """What is watched: "count", "exposure", "share", "counter", or an aggregate of values."""
        if self.value is not None:
            return self.aggregate or AGGREGATES[0]
        return next((name for name in _MEASURED_BY if getattr(self, name)), "count")

    @property
    def _all_conditions(self) -> list[Condition]:
        return [Condition(*fields) for fields in (*self.where, *self.share)]

    @property
    def conditions(self) -> list[Condition]:
        """What `where` asks."""
        return [Condition(*fields) for fields in self.where]

    @property
    def line_format(self) -> str | None:
        """The kind of text log that the user has named, if any."""
        return "pattern" if self.pattern else _LINE_FORMATS.get(self.format or "")

    def is_label(self, name: str) -> bool:
        """Whether the column's values are compared as text, so that 503.0 must be 503."""
        labels = (*self.key, *self.group, *(condition.name for condition in self._all_conditions))
        return fold_name(name) in map(fold_name, labels)

    def _check_measure(self) -> None:
        given = [name for name in _MEASURED_BY if getattr(self, name)]
        if self.count and (self.value or self.counter):
            given.insert(0, "count")
        if len(given) > 1:
            raise InputError(f"{given[0]} and {given[1]} exclude each other: give one of them")
        if self.counter and self.reported:
            raise InputError("counter and reported exclude each other: a reading has only one time")
        if self.exposure and not self.count:
            raise InputError(
                "exposure needs count: name the column of events, or use share to pick them"
            )
        if self.aggregate is not None and not self.value:
            raise InputError("aggregate needs value: name the column of numbers")
        if self.aggregate not in (None, *AGGREGATES):
            raise InputError(
                f"aggregate {self.aggregate!r} is unknown: use one of {', '.join(AGGREGATES)}"
            )

    def _check_place(self) -> None:
        if len(self.place) not in (0, 2):
            raise InputError("place takes two columns: the latitude, and then the longitude")
        if (
            self.place
            and re.search(r"\b(lon|lng)", fold_name(self.place[0]))
            and re.search(r"\blat", fold_name(self.place[1]))
        ):
            raise InputError(
                f"place takes the latitude first: give {self.place[1]},{self.place[0]}"
            )

    def _check_format(self) -> None:
        if self.format not in (None, *FORMATS):
            raise InputError(f"format {self.format!r} is unknown: use one of {', '.join(FORMATS)}")
        if self.pattern is not None:
            if self.format:
                raise InputError("format and pattern exclude each other: give one of them")
            user_grammar(self.pattern)
        if self.records is not None and (not self.records or self.line_format):
            raise InputError("records must be the path to a list in JSON, Avro or Protobuf")

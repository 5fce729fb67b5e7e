"""The tables of a config. Each checks itself when it is made."""

import dataclasses
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self
from urllib.parse import urlsplit

import msgspec

from tocsin.calendars import CalendarRow, read_calendar
from tocsin.config.notify import NotifyConfig
from tocsin.errors import UsageError
from tocsin.refit_options import RefitConfig
from tocsin.settings import Settings
from tocsin.units import MINUTE, SECOND, format_span, parse_span, split_names
from tocsin_connectors.dask_cluster import check_dask_address
from tocsin_connectors.decode import Columns
from tocsin_connectors.decode.columns import RECORD_TIME
from tocsin_connectors.decode.conditions import OPERATORS, check_regex, conditions_in, whole_matches
from tocsin_connectors.http import is_loopback, parse_address
from tocsin_connectors.http_client import split_url
from tocsin_connectors.kafka.security import KafkaSecurity
from tocsin_connectors.notify.alerts import check_labels
from tocsin_connectors.store import Retention

if TYPE_CHECKING:
    from tocsin.ordering import Ordering

Names = str | tuple[str, ...]
Value = str | int | float | bool
Values = Value | tuple[Value, ...]

DEFAULT_LISTEN = "127.0.0.1:9464"
_MOST_NOTABLE_KEYS = 1000
_ARRIVAL = "arrival"
_MORE_COLUMNS = ("exposure", "value", "counter", "reported", "group", "explain", "place")
_SCHEMAS = ("avro_schema", "avro_registry", "schema_registry")
_FILES = ("avro_schema", "registry_ca_file", "file")


class Table(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Shows none of its values, since some are secrets."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}(...)"

    def __rich_repr__(self) -> list[tuple[str, Any]]:
        return []


class SourceConfig(Table, frozen=True, kw_only=True):
    """Kafka topics, or files that are followed as they grow."""

    kafka: str | None = None
    topic: Names | None = None
    topic_pattern: str | None = None
    security: KafkaSecurity | None = None
    client: Literal["kafka-python", "confluent"] | None = None
    """The library that fetches records. None: kafka-python."""
    group: str | None = None
    """Where offsets are shown to lag tools. None: tocsin-NAME."""
    avro_schema: str | None = None
    schema_registry: str | None = None
    avro_registry: str | None = None
    """Another name for `schema_registry`."""
    registry_ca_file: str | None = None
    proxy: str | None = None
    """For the registry."""
    file: str | None = None
    """A path, or a glob."""

    def __post_init__(self) -> None:
        if bool(self.file) == bool(self.kafka):
            raise UsageError(
                'write either { kafka = "HOST:PORT", topic = "NAME" } or { file = "PATH" }'
            )
        if self.kafka and not (self.topic or self.topic_pattern):
            raise UsageError("topic is missing: name the topic to read")
        for name, value in msgspec.structs.asdict(self).items():
            if self.file and name not in ("file", "kafka") and value is not None:
                raise UsageError(f"{name} is for Kafka: leave it out with a file")
            if name not in ("file", "kafka") and ("" in _several(value) or value == ()):
                raise UsageError(f"{name} is empty: fill it in, or leave it out")
        for names in (("topic", "topic_pattern"), _SCHEMAS):
            if len(given := [name for name in names if getattr(self, name)]) > 1:
                raise UsageError(f"{' and '.join(given)} exclude each other: give one of them")
        if (self.proxy or self.registry_ca_file) and not self.registry:
            raise UsageError("proxy and registry_ca_file are for a schema_registry: give one")
        if self.proxy:
            split_url(self.proxy, "proxy")
        if self.topic_pattern:
            check_regex(self.topic_pattern, "topic_pattern")

    def __str__(self) -> str:
        if self.topic_pattern:
            return f"topics that match {self.topic_pattern}"
        return f"file {self.file}" if self.file else f"topic {', '.join(self.topics)}"

    @property
    def topics(self) -> tuple[str, ...]:
        """Those that `topic` names, in alphabetical order."""
        return tuple(sorted(set(_several(self.topic or ()))))

    @property
    def only_topic(self) -> str:
        """The topic, if the source is exactly one. Otherwise it is empty."""
        return self.topics[0] if len(self.topics) == 1 else ""

    @property
    def registry(self) -> str | None:
        """The schema registry's URL, under either name."""
        return self.schema_registry or self.avro_registry

    def reads(self, topic: str) -> bool:
        """Whether a topic of that name is, or would be, part of the source."""
        matched = self.topic_pattern and whole_matches([topic], self.topic_pattern)
        return topic in self.topics or bool(matched)

    def relative_to(self, folder: Path) -> Self:
        """The same source, with relative file names read from that folder."""
        files = {name: str(folder / file) for name in _FILES if (file := getattr(self, name))}
        security = self.security and self.security.relative_to(folder)
        return msgspec.structs.replace(self, security=security, **files)


_calendars: dict[tuple[str, tuple[str, ...], str], tuple[CalendarRow, ...]] = {}
"""Each file as it was when a config last named it. A reload that cannot read one leaves it."""


class RetentionConfig(Table, frozen=True, kw_only=True):
    """How long the store keeps things."""

    history: str | None = None
    """Accepted events, in event time. With "0s" none are written. None: 30d, or as refits need."""
    incidents: str = "365d"
    rejected: str = "7d"

    def __post_init__(self) -> None:
        self.spans()

    def spans(self) -> Retention:
        """As the store takes them."""
        return Retention(
            history=parse_span("30d" if self.history is None else self.history, "history"),
            incidents=parse_span(self.incidents, "incidents"),
            rejects=parse_span(self.rejected, "rejected"),
        )


class MonitorConfig(Table, frozen=True, kw_only=True):
    """A `[monitors.NAME]` table. Fields named as in `Columns` and `Settings` mean the same."""

    source: SourceConfig

    time: Names = RECORD_TIME
    key: Names = ()
    type: str | None = None
    count: str | None = None
    mark: str | None = None
    where: dict[str, Values | dict[str, Values]] | Names = {}
    """Values by column, perhaps under operators; or conditions as for `--where`."""
    exposure: str | None = None
    share: dict[str, Values | dict[str, Values]] | Names = {}
    value: str | None = None
    aggregate: str | None = None
    counter: str | None = None
    reported: str | None = None
    """A field, or "arrival" for the stamp of Kafka's record."""
    group: Names = ()
    explain: Names = ()
    place: Names = ()
    id: str | None = None
    timezone: str = Settings.timezone
    time_format: str | None = None
    time_unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    records: str | None = None
    format: str | None = None
    pattern: str | None = None
    weeks: str | None = None
    max_key_length: int = Columns.max_key_length
    max_message_size: int = Columns.max_message_size

    bin: str = Settings.bin
    false_alarms: str | None = None
    detectors: Names = Settings.detectors
    thresholds: str = Settings.thresholds
    alpha: float = Settings.alpha
    min_count: int = Settings.min_count
    min_ratio: float = Settings.min_ratio
    new_normal: str | None = None
    max_keys: int = Settings.max_keys
    seed: int = Settings.seed
    direction: str = Settings.direction
    holidays: str | None = None
    calendar: str | None = None
    """A file, which is read once, with the config."""

    clock: Literal["wall", "event"] = "wall"
    shards: Literal["partition"] | None = None
    rekey: str | None = None
    """An intermediate topic, for shards on a source that is not keyed by `key`."""
    lateness: str | None = None
    idle_after: str | None = None
    labels: dict[str, str] = {}
    notable_keys: int = 20
    """How many keys get gauges of their own."""
    retention: RetentionConfig = RetentionConfig()
    refits: dict[str, RefitConfig] = {}

    def __post_init__(self) -> None:
        self._check_reading()
        self._settings(calendar=())
        check_labels(self.labels)
        self._span("lateness")
        self._span("idle_after")
        if self.shards and self.source.file:
            raise UsageError("shards is for Kafka: leave it out with a file")
        if self.shards and not self.source.only_topic:
            raise UsageError("shards is for one topic: leave it out, or give each topic a monitor")
        if self.rekey is not None and not (self.shards and self.key):
            raise UsageError('rekey is for a monitor with a key and shards = "partition"')
        if self.rekey is not None and self.rekey in ("", self.source.only_topic):
            raise UsageError("rekey must name a topic of its own, which Tocsin writes")
        if self.shards and self.place:
            raise UsageError(
                "place cannot work with shards, since an area's events would lie in "
                "several partitions: leave one of them out"
            )
        if (
            self.rekey
            and self.group
            and not (
                len(self.columns().group) == 1 and self.columns().group[0] in self.columns().key
            )
        ):
            raise UsageError(
                "with rekey, each group's events must reach one shard: give one group column, "
                "and make it one of the key's"
            )
        if not 0 <= self.notable_keys <= _MOST_NOTABLE_KEYS:
            raise UsageError(f"notable_keys must be 0 to {_MOST_NOTABLE_KEYS}")
        for name, refit in self.refits.items():
            self._check_refit(name, refit)
        if self.retention.history is None:
            windows = (refit.span("window") or 0 for refit in self.refits.values())
            longest = format_span(max([self.retention.spans().history, *windows]))
            kept = msgspec.structs.replace(self.retention, history=longest)
            msgspec.structs.force_setattr(self, "retention", kept)

    def settings(self, name: str) -> Settings:
        """What the engine of the monitor with that name is told."""
        return self._settings(name=name, calendar=self._calendar())

    def relative_to(self, folder: Path) -> Self:
        """The same monitor, with relative file names read from that folder."""
        calendar = self.calendar and str(folder / self.calendar)
        placed = msgspec.structs.replace(
            self, source=self.source.relative_to(folder), calendar=calendar
        )
        placed._calendar(afresh=True)
        return placed

    def columns(self) -> Columns:
        """How its messages are read."""
        where, share = (
            conditions_in(_several(each) if isinstance(each, str) else each)
            for each in (self.where, self.share)
        )
        covariates = (name for refit in self.refits.values() for name in refit.fields)
        fields = tuple(dict.fromkeys(covariates))
        reported = RECORD_TIME if self.reported == _ARRIVAL and self.source.kafka else self.reported
        chosen = self._shared_with(Columns, where=where, share=share, reported=reported)
        return Columns(fields=fields, loose_counts=True, **chosen)

    def ordering(self) -> "Ordering":
        """A new keeper of its time."""
        from tocsin.ordering import Ordering  # It loads numba, which reading a config need not.

        lateness, idle_after = self._span("lateness"), self._span("idle_after")
        return Ordering(self.settings(Settings.name), lateness, self.clock == "wall", idle_after)

    def _calendar(self, afresh: bool = False) -> tuple[CalendarRow, ...]:
        if not self.calendar:
            return ()
        columns = tuple(dict.fromkeys((*_several(self.key), *_several(self.group))))
        place = self.calendar, columns, self.timezone
        if afresh or place not in _calendars:
            _calendars[place] = read_calendar(*place)
        return _calendars[place]

    def _settings(self, **instead: Any) -> Settings:
        columns, chosen = self.columns(), self._shared_with(Settings, **instead)
        own = {name: value for name, value in chosen.items() if not hasattr(columns, name)}
        return Settings.for_columns(columns, **own)

    def _check_reading(self) -> None:
        if not self.time:
            raise UsageError("time is empty: name the field that holds each event's time")
        for name in ("time", "key", "type", "count", "mark", "id", *_MORE_COLUMNS):
            if "" in _several(getattr(self, name)):
                raise UsageError(f"{name} has an empty name: fill it in, or leave it out")
        for column, values in self.where.items() if isinstance(self.where, dict) else ():
            if isinstance(values, dict) and (others := values.keys() - OPERATORS):
                raise UsageError(
                    f'in where, put a dotted name in quotes: "{column}.{min(others)}", '
                    f"or use one of the operators {' '.join(OPERATORS)}"
                )
            if values in ((), {}) or (isinstance(values, dict) and () in values.values()):
                raise UsageError(f"where lists no value for {column}: give one, or leave it out")
        if self.reported == _ARRIVAL and self.time == RECORD_TIME:
            raise UsageError("reported needs time: name the field that holds each event's own time")
        if self.encoding and self.source.kafka:
            raise UsageError("encoding is for a file: leave it out with Kafka")
        if self.format == "csv" and self.source.kafka:
            raise UsageError("format csv is for a file: describe a message with pattern instead")
        if (self.format or self.pattern) and (self.source.avro_schema or self.source.registry):
            raise UsageError("format and pattern are for messages without a schema")

    def _check_refit(self, name: str, refit: RefitConfig) -> None:
        _check_name(name, "refit")
        if not self.key:
            raise UsageError(f"refit {name} needs key: name the fields that tell units apart")
        if refit.model == "cox" and not self.type:
            raise UsageError(f"refit {name} needs type: name the field that shows a failure")
        kept = self.retention.history
        if kept is not None and (refit.span("window") or 0) > self.retention.spans().history:
            raise UsageError(
                f"the window of refit {name} is longer than retention.history ({kept}): "
                "shorten the one or lengthen the other"
            )

    def _span(self, name: str) -> int | None:
        text = getattr(self, name)
        return None if text is None else parse_span(text, name)

    def _shared_with(self, other: Any, **instead: Any) -> dict[str, Any]:
        own = msgspec.structs.asdict(self) | instead
        lists = {
            name: _several(own[name]) for name in ("time", "key", "detectors", "group", "explain")
        }
        lists["place"] = split_names(self.place) if isinstance(self.place, str) else self.place
        names = (field.name for field in dataclasses.fields(other))
        return {name: lists.get(name, own[name]) for name in names if name in own}


class Config(Table, frozen=True, kw_only=True):
    """A whole config file."""

    state: str = "tocsin.db"
    listen: str = DEFAULT_LISTEN
    external_url: str | None = None
    """Where people reach `listen`, for the links in alerts."""
    token: str | None = None
    writable: bool = False
    """Whether the routes that answer incidents, mute keys and reload the config are on."""
    write_token: str | None = None
    tiles: str | None = None
    """The address of a map's tiles, with {z}, {x} and {y}."""
    worker_timeout: str = "30s"
    """With a store in PostgreSQL: how long a silent worker keeps its shards and its leases."""
    dask: str | None = None
    monitors: dict[str, MonitorConfig] = {}
    notify: NotifyConfig = NotifyConfig()

    def __post_init__(self) -> None:
        parse_address(self.listen)
        if not self.monitors:
            raise UsageError("there is no monitor: add a [monitors.NAME] table with a source")
        if not 6 * SECOND <= parse_span(self.worker_timeout, "worker_timeout") <= 30 * MINUTE:
            raise UsageError("worker_timeout must be 6s to 30m, as Kafka's group timeouts are")
        if self.dask is not None:
            check_dask_address(self.dask)
        if not self.state:
            raise UsageError("state is empty: name a SQLite file, or give a postgresql:// URL")
        for name in self.monitors:
            _check_name(name, "monitor")
        self._check_shards()
        self._check_access()
        if self.tiles is not None and not re.fullmatch(
            r"https?://[\w.:-]+/[!-~]*\{[xyz]\}[!-~]*", self.tiles
        ):
            raise UsageError("tiles must be like https://HOST/{z}/{x}/{y}.png")
        if self.external_url is not None and not _is_base_url(self.external_url):
            raise UsageError("external_url must be like https://HOST/PATH, with no login or query")

    def require_monitor(self, name: str) -> None:
        """Raise UsageError unless there is a monitor of that name."""
        if name not in self.monitors:
            raise UsageError(f"there is no monitor {name!r}: choose {' or '.join(self.monitors)}")

    def relative_to(self, folder: Path) -> Self:
        """The same config, with relative file names read from that folder."""
        monitors = {name: monitor.relative_to(folder) for name, monitor in self.monitors.items()}
        return msgspec.structs.replace(
            self,
            state=self.state if "://" in self.state else str(folder / self.state),
            monitors=monitors,
            notify=self.notify.relative_to(folder),
        )

    def _check_access(self) -> None:
        for name in ("token", "write_token"):
            if (token := getattr(self, name)) is not None and not re.fullmatch(r"[!-~]+", token):
                raise UsageError(f"{name} must be printable ASCII without spaces, and not empty")
        if self.write_token is not None and not self.writable:
            raise UsageError("write_token does nothing by itself: also set writable = true")
        if self.write_token is not None and self.write_token == self.token:
            raise UsageError("write_token must differ from token, which only reads")
        exposed = self.token or self.external_url or not is_loopback(parse_address(self.listen)[0])
        if self.writable and exposed and self.write_token is None:
            raise UsageError(
                "writable needs a write_token if listen is beyond loopback, "
                "or if token or external_url is set"
            )

    def _check_shards(self) -> None:
        sharded = {name: monitor for name, monitor in self.monitors.items() if monitor.shards}
        groups = [at.source.group for at in sharded.values() if at.source.group]
        if len(set(groups)) < len(groups):
            raise UsageError("two monitors with shards name the same group: give each its own")
        for name, monitor in sharded.items():
            if monitor.rekey and any(
                other.source.kafka == monitor.source.kafka
                and (other.rekey == monitor.rekey or other.source.reads(monitor.rekey))
                for other in self.monitors.values()
                if other is not monitor
            ):
                raise UsageError(
                    f"the rekey of monitor {name} is a topic of another monitor: give it its own"
                )
            if "://" not in self.state:
                raise UsageError(
                    f"monitor {name} has shards, which several workers must be able to reach: "
                    'set state = "postgresql://USER:PASSWORD@HOST/DATABASE"'
                )


def _is_base_url(text: str) -> bool:
    try:
        url = urlsplit(text)
    except ValueError:
        return False
    plain = "@" not in url.netloc and not re.search(r"[?#\s]", text)
    return url.scheme in ("http", "https") and bool(url.hostname) and plain


def _check_name(name: str, owner: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9_.-]{1,64}", name):
        raise UsageError(
            f"{name!r} is not a {owner}'s name: use up to 64 letters, digits, '.', '_', '-'"
        )


def _several(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)

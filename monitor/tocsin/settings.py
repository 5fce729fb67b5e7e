"""What one monitor's engine is told."""

from dataclasses import dataclass
from difflib import get_close_matches
from math import log
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from tocsin.calendars import CalendarRow, holidays_in
from tocsin.errors import UsageError
from tocsin.units import DAY, HOUR, MONTH, SECOND, format_span, parse_budget, parse_span

if TYPE_CHECKING:
    from tocsin_connectors.decode import Columns

DETECTORS = ("bernstein", "hawkes", "rate", "scd")
DIRECTIONS = ("both", "up", "down")
VALUES = ("mean", "sum", "max")
MEASURES = ("count", "exposure", "share", "counter", *VALUES)
THRESHOLDS = ("calibrated", "paper")

_ROUND_BUDGET_SPANS = (
    *(hours * HOUR for hours in (1, 3, 6, 12)),
    *(days * DAY for days in (1, 2, 4, 7, 14, 30, 90, 180, 365)),
)
_BINS_PER_FALSE_ALARM = 1000
_MOST_GROUPS, _MOST_EXPLAINED = 4, 12


def default_false_alarms(bin: str) -> str:
    """One false alarm in a round span of about 1,000 bins, and at least one a year."""
    width = parse_span(bin, "bin")
    wanted = max(width, 1) * _BINS_PER_FALSE_ALARM
    span = min(_ROUND_BUDGET_SPANS, key=lambda span: abs(log(span / wanted)))
    return f"1/{format_span(max(span, 12 * width))}"


@dataclass(frozen=True)
class Settings:
    """The choices that shape a monitor's incidents. Spans are text, such as "1h"."""

    name: str = "replay"
    key: tuple[str, ...] = ()
    """The names of the key columns."""
    bin: str = "1m"
    false_alarms: str | None = None
    """For all keys and detectors together. None: `default_false_alarms`."""
    detectors: tuple[str, ...] = DETECTORS
    timezone: str = "UTC"
    thresholds: str = "calibrated"
    """With "paper", each look at each key is tested at `alpha` and no budget holds."""
    alpha: float = 0.05
    min_count: int = 0
    """An incident needs this many events more, or fewer, than expected."""
    min_ratio: float = 1.0
    """An incident needs this ratio of observed to expected events, or its inverse."""
    new_normal: str | None = None
    """An incident that lasts this long closes. None: 96 bins, and at least a day."""
    max_keys: int = 1_000_000
    """Beyond this, the keys that have been quiet longest are forgotten."""
    seed: int = 0
    direction: str = "both"
    """Whether to watch for rises ("up"), drops ("down") or both."""
    measure: str = "count"
    """One of `MEASURES`, as `Columns.measure` gives it."""
    holidays: str | None = None
    """A country such as "US", or a part of one such as "DE-BY"."""
    calendar: tuple[CalendarRow, ...] = ()
    delayed: bool = False
    """Whether events come in the order of their reports, each with its delay."""
    group: tuple[str, ...] = ()
    explain: tuple[str, ...] = ()
    placed: bool = False
    """Whether events have coordinates."""

    def __post_init__(self) -> None:
        if not SECOND <= self.bin_width <= 366 * DAY:
            raise UsageError(f"bin {self.bin!r} is out of range: use 1s to 366d")
        if self.budget_span < self.bin_width:
            raise UsageError(
                f"false_alarms {self.false_alarms!r} allows more than one in each {self.bin} bin: "
                "use a longer span or a shorter bin"
            )
        if self.new_normal_bins < 1:
            raise UsageError(f"new_normal {self.new_normal!r} must be at least one bin")
        if not self.detectors:
            raise UsageError(f"no detector is chosen: choose from {', '.join(DETECTORS)}")
        for detector in self.detectors:
            _require_choice("detector", detector, DETECTORS)
        _require_choice("thresholds", self.thresholds, THRESHOLDS)
        _require_choice("direction", self.direction, DIRECTIONS)
        _require_choice("measure", self.measure, MEASURES)
        self._check_numbers()
        self._check_causes()
        if "rate" not in self.detectors and self.detectors_in_use == ("rate",):
            what = "late reports" if self.delayed else "drops"
            what = what if self.measure == "count" else "shares, rates, values and counters"
            raise UsageError(f"only the detector rate watches {what}: add it to detectors")
        if self.holidays is not None:
            holidays_in(self.holidays, 2000)  # Any year shows whether the place is known.
            if self.bin_width > DAY:
                raise UsageError("holidays are days: use a bin of 1d or less, or leave them out")
        if self.min_count and self.measure in VALUES:
            raise UsageError("min_count is for counts: with value, use min_ratio")
        try:
            ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise UsageError(
                f"timezone {self.timezone!r} is unknown: use a name such as America/Chicago"
            ) from None

    @classmethod
    def for_columns(cls, columns: "Columns", **choices: Any) -> "Settings":
        """For events that are read with these columns."""
        return cls(
            key=columns.key,
            timezone=columns.timezone,
            measure=columns.measure,
            delayed=bool(columns.reported),
            group=columns.group,
            explain=columns.explain,
            placed=bool(columns.place),
            **choices,
        )

    def _check_causes(self) -> None:
        for name, most in (("group", _MOST_GROUPS), ("explain", _MOST_EXPLAINED)):
            if len(getattr(self, name)) > most:
                raise UsageError(f"{name} takes at most {most} columns")
        if len(self.key) == 1 and self.key[0] in self.group:
            raise UsageError(f"group {self.key[0]} is the whole key, and is watched already")
        if self.placed and (self.measure != "count" or self.direction == "down"):
            raise UsageError(
                "place looks for clusters of events: leave it out with a share, an exposure,"
                " a value, a counter or direction down"
            )

    def _check_numbers(self) -> None:
        least = {"min_count": 0, "min_ratio": 1, "max_keys": 1, "seed": 0}
        for name in ("alpha", *least):
            if not isinstance(getattr(self, name), Integral if name == "seed" else Real):
                kind = "whole number" if name == "seed" else "number"
                raise UsageError(f"{name} {getattr(self, name)!r} must be a {kind}")
        if not 0 < self.alpha < 1:
            raise UsageError(f"alpha {self.alpha} must lie between 0 and 1")
        for name, bound in least.items():
            if not getattr(self, name) >= bound:
                raise UsageError(f"{name} {getattr(self, name)} must be at least {bound}")

    @property
    def bin_width(self) -> int:
        """Microseconds in a bin."""
        return 12 * MONTH if self.bin.strip() == "1y" else parse_span(self.bin, "bin")

    @property
    def detectors_in_use(self) -> tuple[str, ...]:
        """All but `rate` look only for rises, in the times of plain events."""
        plain = self.measure == "count" and not self.delayed
        return self.detectors if plain and self.direction != "down" else ("rate",)

    @property
    def area_column(self) -> str:
        """The one column in the key of an area."""
        return "@area" if "area" in (*self.key, *self.group) else "area"

    @property
    def other_columns(self) -> set[str]:
        """Those that make the key of a group or an area by themselves."""
        return {*self.group, *[self.area_column] * self.placed}

    @property
    def budget(self) -> str:
        """The false-alarm budget in force."""
        return default_false_alarms(self.bin) if self.false_alarms is None else self.false_alarms

    @property
    def budget_span(self) -> float:
        """Mean microseconds between false alarms."""
        return parse_budget(self.budget)

    @property
    def new_normal_bins(self) -> int:
        """Bins after which an open incident closes as the new normal."""
        if self.new_normal is None:
            return max(96, DAY // self.bin_width)
        return parse_span(self.new_normal, "new_normal") // self.bin_width


def _require_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        nearest = get_close_matches(value, choices, n=1)
        hint = f"did you mean {nearest[0]!r}? " if nearest else ""
        raise UsageError(f"{name} {value!r} is unknown: {hint}The choices are {', '.join(choices)}")

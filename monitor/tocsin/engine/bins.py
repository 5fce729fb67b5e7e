"""Where bins begin and end, and where each lies in the local calendar."""

from datetime import UTC, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from tocsin.engine import calendar
from tocsin.units import DAY, HOUR, MONTH, WEEK, to_datetime
from tocsin_models.arrays import Ints
from tocsin_models.online.records import BIN, Records

_MONDAY = 4 * DAY  # 1970 began on a Thursday
_EARLIEST, _LATEST = -719_160 * DAY, 2_932_894 * DAY  # just inside the years 1 to 9999
_MICROSECOND = timedelta(microseconds=1)


class Bins:
    """Numbers the bins. Those over an hour follow the local clock, so a day may last 23 hours.

    Those of whole months follow the calendar.
    """

    def __init__(self, width: int, timezone: str) -> None:
        self.width = width
        self._zone = ZoneInfo(timezone)
        self._is_utc = timezone == "UTC"
        self._months = 0 if width % MONTH else width // MONTH
        self._on_local_clock = bool(self._months) or (width > HOUR and not self._is_utc)
        self._origin = _MONDAY if width % WEEK == 0 else 0
        if not self._on_local_clock:
            # Some zones lie half an hour from UTC. Any date would do: it must only never change.
            self._origin -= self._offset(20_000 * DAY) % width

    def start(self, index: int) -> int:
        """The instant at which that bin begins."""
        start = int(self._wall_clock(index))
        if not self._on_local_clock:
            return start
        wall = to_datetime(min(max(start, _EARLIEST), _LATEST)).replace(tzinfo=self._zone)
        return start - _offset_of(wall)

    def index(self, instant: int) -> int:
        """The bin that holds the instant."""
        offset = self._offset(instant) if self._on_local_clock else 0
        index = (instant + offset - self._origin) // self.width
        while self.start(index) > instant:
            index -= 1
        while self.start(index + 1) <= instant:
            index += 1
        return index

    def spans(self, first: int, stop: int) -> Records:
        """The records of those bins."""
        local = edges = self._wall_clock(np.arange(first, stop + 1))
        if self._on_local_clock:
            edges = np.array([self.start(index) for index in range(first, stop + 1)])
        elif not self._is_utc:
            local = edges + self._offsets(edges)
        spans = np.zeros(stop - first, BIN)
        spans["start"], spans["end"] = edges[:-1], edges[1:]
        spans["length"], spans["whole"] = np.diff(edges) / self.width, True
        spans["local"] = local[:-1]
        days, places = np.unique(spans["local"] // DAY, return_inverse=True)
        spans["month_day"] = calendar.month_days(days)[places]
        if self.width <= HOUR and len(spans):
            days, places = np.unique(spans["start"] // DAY, return_inverse=True)
            changes = [calendar.latest_clock_change(self._zone.key, day) for day in days.tolist()]
            spans["clock_change"], spans["change_day"] = np.array(changes)[places].T
        return spans

    def _wall_clock(self, indices: Any) -> Any:
        """Where bins begin on the clock that they follow."""
        if not self._months:
            return self._origin + indices * self.width
        return np.asarray(indices * self._months).astype("M8[M]").astype("M8[us]").astype(np.int64)

    def _offset(self, instant: int) -> int:
        moment = to_datetime(min(max(instant, _EARLIEST), _LATEST))
        return _offset_of(moment.astimezone(self._zone))

    def _offsets(self, instants: Ints) -> Ints:
        """The zone's offset at each of these ascending instants, by halving where it changes."""
        first, last = int(instants[0]), int(instants[-1])
        if last - first <= WEEK and self._offset(first) == self._offset(last):
            return np.full(len(instants), self._offset(first))
        middle = len(instants) // 2
        return np.concatenate([self._offsets(instants[:middle]), self._offsets(instants[middle:])])


def _offset_of(moment: datetime) -> int:
    return (moment.utcoffset() or UTC.utcoffset(None)) // _MICROSECOND

"""The routes by which people answer: acknowledgements, verdicts and mutes."""

import re
import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Literal, TypeVar
from zoneinfo import ZoneInfo

import msgspec

from tocsin.calendars import read_instant
from tocsin.delivery import Delivery
from tocsin.errors import UsageError
from tocsin.service.answers import AnswerCache, as_row
from tocsin.service.queries import Json, NotFoundError, instant
from tocsin.service.views import MonitorView
from tocsin.units import parse_span
from tocsin_connectors.stamps.rules import EARLIEST, LATEST
from tocsin_connectors.store import Store
from tocsin_connectors.store.records import now

_MOST_MUTES = 1000
_Text = Annotated[str, msgspec.Meta(max_length=1000)]
_Body = TypeVar("_Body")


class _Noted(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    note: _Text = ""


class _Verdict(_Noted, kw_only=True):
    verdict: Literal["real", "expected"]


class _Mute(_Noted, kw_only=True):
    monitor: str | None = None
    key: dict[str, _Text] = {}
    start: str | None = None
    end: str | None = None
    duration: str | None = None


@dataclass(frozen=True)
class OnCall:
    """Each answer is in the store before its route returns."""

    store: Store
    delivery: Delivery
    cache: AnswerCache
    views: Callable[[], Mapping[str, MonitorView]]
    page_url: str

    def acknowledge(self, incident: Json, body: bytes) -> Json:
        """Those who were told of an incident that is still open hear of this too."""
        answer = {"at": instant(now()), "note": _read(body, _Noted).note}
        incident, messages = incident | {"acknowledgement": answer}, []
        if not incident["resolved_at"] and self.store.outbox.rows(
            incident_id=incident["id"], limit=1
        ):
            view, url = (
                self.views().get(incident["monitor"]),
                f"{self.page_url}/incidents/{incident['id']}",
            )
            labels = view.config.labels if view else {}
            messages = self.delivery.acknowledgement_messages(incident, labels=labels, url=url)
        self.store.answers.save(
            incident["monitor"], "acknowledgement", incident["id"], answer, messages=messages
        )
        self.delivery.wake()
        return incident

    def judge(self, incident: Json, body: bytes) -> Json:
        """A later verdict replaces an earlier one."""
        given = _read(body, _Verdict)
        answer = {"verdict": given.verdict, "at": instant(now()), "note": given.note}
        self.store.answers.save(incident["monitor"], "verdict", incident["id"], answer)
        self.cache.refresh()
        return incident | {"verdict": answer}

    def mutes(self, monitor: str | None) -> list[Json]:
        """Those that still have bins to mute."""
        return [
            mute
            for name, view in self.views().items()
            for mute in (self.store.answers.mutes(name) if monitor in (None, name) else ())
            if as_row(mute).end > (view.committed.watermark or 0)
        ]

    def mute(self, body: bytes) -> Json:
        """Bins that have closed stay as they were judged."""
        given = _read(body, _Mute)
        view = self._view(given.monitor)
        if unknown := given.key.keys() - set(columns := mutable_columns(view)):
            raise UsageError(f"key has {min(unknown)!r}, but {view.name} has only {columns}")
        if len(self.mutes(view.name)) >= _MOST_MUTES:
            raise UsageError(f"{view.name} has {_MOST_MUTES} mutes: remove some, or use a calendar")
        start, end = _span(given, view)
        mute = {
            "id": secrets.token_hex(8),
            "monitor": view.name,
            "key": given.key,
            "start": instant(start),
            "end": instant(end),
            "note": given.note,
            "at": instant(now()),
        }
        self.store.answers.save(view.name, "mute", str(mute["id"]), mute, ends_at=end)
        self.cache.refresh()
        return mute

    def unmute(self, id: str) -> Json:
        """The bins that have yet to close are judged again."""
        if not (re.fullmatch("[0-9a-f]+", id) and self.store.answers.delete("mute", id)):
            raise NotFoundError("there is no such mute")
        self.cache.refresh()
        return {"id": id}

    def _view(self, name: str | None) -> MonitorView:
        views = self.views()
        if name is None and len(views) > 1:
            raise UsageError(f"monitor is missing: choose {' or '.join(views)}")
        if name is not None and name not in views:
            raise NotFoundError(f"there is no monitor {name!r}")
        return views[name or next(iter(views))]


def mutable_columns(view: MonitorView) -> list[str]:
    """Those that a mute may name."""
    columns = view.config.columns()
    return list(dict.fromkeys((*columns.key, *columns.group)))


def _span(given: _Mute, view: MonitorView) -> tuple[int, int]:
    if (given.end is None) == (given.duration is None):
        raise UsageError("a mute needs an end: give either end or duration, such as 2h")
    zone, reached = ZoneInfo(view.config.timezone), view.committed.watermark
    present = reached if view.config.clock == "event" and reached is not None else now()
    start = read_instant(given.start, zone, 0) if given.start else min(reached or present, present)
    if given.end is None:
        end = (start if given.start else present) + parse_span(given.duration or "", "duration")
    else:
        end = read_instant(given.end, zone, 1)
    if end <= start:
        raise UsageError("the mute ends before it starts")
    if not EARLIEST < start < end < LATEST:
        raise UsageError("the mute must lie between the years 1 and 9999")
    if reached is not None and end <= reached:
        raise UsageError(f"the mute has ended: {view.name} has judged up to {instant(reached)}")
    return start, end


def _read(body: bytes, kind: type[_Body]) -> _Body:
    try:
        return msgspec.json.decode(body or b"{}", type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise UsageError(f"the body is wrong: {error}") from None

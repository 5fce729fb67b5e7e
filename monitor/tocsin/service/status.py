"""`/api/status`: how each monitor and destination is doing."""

from collections.abc import Sequence
from dataclasses import asdict

from tocsin.config import Config
from tocsin.delivery import DestinationStats
from tocsin.incident import VERDICTS
from tocsin.service.on_call import mutable_columns
from tocsin.service.queries import Json, instant
from tocsin.service.views import MonitorView
from tocsin.settings import Settings
from tocsin.units import SECOND
from tocsin_connectors.store import Store
from tocsin_connectors.store.records import now

_NOTABLE = 20
_BUDGETS_JUDGED = 10


def status(
    config: Config,
    views: Sequence[MonitorView],
    destinations: Sequence[DestinationStats],
    store: Store,
) -> Json:
    """It never waits for a monitor."""
    return {
        "now": instant(now()),
        "writing": "token" if config.write_token else "open" if config.writable else "off",
        "tiles": config.tiles,
        "open_incidents": store.count_incidents(is_open=True),
        "monitors": [_monitor(view, store) for view in views],
        "destinations": [
            {
                "name": each.name,
                "pending": each.pending,
                "refused": each.owed,
                "problem": each.problem,
            }
            for each in destinations
        ],
    }


def _monitor(view: MonitorView, store: Store) -> Json:
    committed, settings = view.committed, view.config.settings(view.name)
    # Without key columns the total is the only key. With them it would only repeat the others.
    notable = [
        each for each in committed.notable if bool(each.key) == bool(settings.key or settings.group)
    ]
    return {
        "name": view.name,
        "state": _state(view),
        "problems": dict(view.problems),
        "key": settings.key,
        "mutable": mutable_columns(view),
        "bin_seconds": settings.bin_width / SECOND,
        "timezone": settings.timezone,
        "clock": view.config.clock,
        "events": committed.events,
        "rejected": dict(committed.rejected),
        "keys": committed.engine.keys,
        "warmed": committed.engine.warmed,
        "bins_closed": committed.engine.bins_closed,
        "watermark": instant(committed.watermark),
        "lag": sum(view.lag.values()) if view.lag else None,
        "lag_unit": "bytes" if view.config.source.file else "messages",
        "budget": _budget(view, settings, store),
        "notable": [asdict(each) for each in notable[:_NOTABLE]],
    }


def _state(view: MonitorView) -> str:
    committed = view.committed
    states = {
        "failing": view.problems,
        "starting": not view.started,
        "empty": not committed.events,
        "warming_up": committed.engine.warming_up or not committed.engine.bins_closed,
        "backlog": committed.waits_for_current_events,
    }
    return next((state for state, holds in states.items() if holds), "watching")


def _budget(view: MonitorView, settings: Settings, store: Store) -> Json | None:
    """All incidents of the last span are counted, and the verdicts of a longer one."""
    if settings.thresholds == "paper":
        return None
    committed = view.committed
    watched = committed.engine.bins_closed * settings.bin_width
    window = round(min(settings.budget_span, watched))
    since = (committed.watermark or 0) - window
    judged = round(min(_BUDGETS_JUDGED * settings.budget_span, watched))
    verdicts = store.answers.verdicts(view.name, (committed.watermark or 0) - judged)
    return {
        "verdicts": {name: verdicts[name] for name in VERDICTS}
        | {"allowed": judged / settings.budget_span},
        "span_seconds": settings.budget_span / SECOND,
        "window_seconds": window / SECOND,
        "incidents": store.count_incidents(view.name, since=since) if window else 0,
    }

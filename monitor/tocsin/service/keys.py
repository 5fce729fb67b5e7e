"""Keys and their bins: from the engine, the stored traces and the stored events."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from tocsin.service import queries
from tocsin.service.queries import Json, NotFoundError, Query
from tocsin.service.recounts import Recounts
from tocsin.service.views import BusyError, KeyReader, MonitorView
from tocsin.units import from_datetime
from tocsin.web import traces
from tocsin.web.traces import Trace
from tocsin_connectors.store import Store

_USUAL_BINS = 144
_BINS_OF_CONTEXT = 72
_DEEPEST_SEARCH = 10_000


@dataclass(frozen=True)
class Keys:
    """Answers one request. `engine` lends out a monitor's engine, or raises BusyError."""

    store: Store
    recounts: Recounts
    views: Mapping[str, MonitorView]
    engine: Callable[[str], AbstractContextManager[KeyReader]]

    def search(self, query: Query) -> Json:
        """A page of the keys that hold a text, monitor by monitor."""
        page, text = queries.window(query, _DEEPEST_SEARCH), query.get("q", "")
        found = []
        for name in [self._view(query).name] if "monitor" in query else self.views:
            with self.engine(name) as engine:
                keys = engine.search(text, page.stop + 1)
            found += [
                (("/".join(key.values()) != text, rank), {"monitor": name, "key": key})
                for rank, key in enumerate(keys)
            ]
        found.sort(key=lambda each: each[0])
        listed = [entry for _, entry in found[page]]
        more = len(found) if page.stop <= _DEEPEST_SEARCH else 0
        return {"keys": listed, "next": queries.cursor(page, more)}

    def key(self, query: Query) -> Json:
        """One key with its latest bins."""
        view = self._view(query)
        key = queries.key(query, view.config.settings(view.name))
        bins = queries.whole_number(query, "bins", _USUAL_BINS, 1, traces.LONGEST)
        with self.engine(view.name) as engine:
            trace = engine.trace(key, bins)
        if not (trace and trace["observed"]):
            raise NotFoundError(
                f"{view.name} knows no such key: it has had no event in a closed bin, "
                "or has been forgotten"
            )
        trace = self._complete(trace, view, key, until_now=True)
        return {"monitor": view.name, "key": key, "trace": trace}

    def around(self, incident: Json) -> Trace | None:
        """The bins from before an incident until its end, or until now."""
        found, view = self.store.traces(incident["id"]), self.views.get(incident["monitor"])
        key = incident["key"]
        if view and key and tuple(key) != (settings := view.config.settings(view.name)).key:
            view = view if len(key) == 1 and set(key) <= settings.other_columns else None
        is_open = not incident["resolved_at"]
        if view and is_open:
            onset = from_datetime(datetime.fromisoformat(incident["started_at"]))
            width = view.config.settings(view.name).bin_width
            with suppress(BusyError), self.engine(view.name) as engine:
                length = max((engine.closed_until or 0) - onset, 0) // width + 1
                live = engine.trace(key, length + max(length, _BINS_OF_CONTEXT))
                found += [live] if live and live["observed"] else []
        return self._complete(traces.merged(found), view, key, is_open) if found else None

    def _view(self, query: Query) -> MonitorView:
        name = queries.required(query, "monitor")
        if name not in self.views:
            raise NotFoundError(f"there is no monitor {name!r}")
        return self.views[name]

    def _complete(
        self, trace: Trace, view: MonitorView | None, key: dict[str, str], until_now: bool
    ) -> Trace:
        # Only plain counts can be taken from the history again: the rest need the engine's state.
        columns = view and view.config.columns()
        counted = columns and columns.measure == "count" and tuple(key) in ((), columns.key)
        if view is None or not counted or (watermark := view.committed.watermark) is None:
            return traces.for_charts(trace) | {"pending": False}
        observed, edges = np.array(trace["observed"], float), np.array(trace["start"])
        oldest = watermark - view.config.retention.spans().history
        wanted = np.isnan(observed) & (edges[:-1] >= oldest) & (edges[1:] <= watermark)
        for start, end in trace.get("muted", ()):
            wanted &= (edges[1:] <= start) | (edges[:-1] >= end)
        counts, counting = self.recounts.counts(view.name, tuple(key.values()), edges, wanted)
        trace = trace | {"observed": np.where(wanted, counts, observed).tolist()}
        # A busy monitor, or a copy of another worker's shard, can leave the last bins out.
        behind = until_now and trace["start"][-1] < watermark
        return traces.for_charts(trace) | {"pending": counting or behind}

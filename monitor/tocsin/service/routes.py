"""Which path gives what."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import msgspec

from tocsin.config import Config
from tocsin.delivery import Delivery
from tocsin.errors import UsageError
from tocsin.service import metrics, page, queries, rejects
from tocsin.service.cohorts import Cohorts
from tocsin.service.keys import Keys
from tocsin.service.on_call import OnCall
from tocsin.service.queries import Json, NotFoundError, Query
from tocsin.service.recounts import Recounts
from tocsin.service.status import status
from tocsin.service.views import BusyError, KeyReader, MonitorView
from tocsin_connectors import prometheus
from tocsin_connectors.http import Request, Response
from tocsin_connectors.store import Store, StoreError

OPEN_PATHS = ("/-/healthy", "/-/ready")
"""Probes carry no token."""

_STATES = {None: None, "open": True, "resolved": False}


class Controls(NamedTuple):
    """What the routes that write act on."""

    on_call: OnCall
    reload: Callable[[], Json]
    config_problem: Callable[[], str | None]


class Routes:
    """Answers from views and from the store. Only keys and their charts wait for a monitor."""

    def __init__(
        self,
        config: Config,
        store: Store,
        delivery: Delivery,
        views: Callable[[], list[MonitorView]],
        engine: Callable[[str], AbstractContextManager[KeyReader]],
        controls: Controls,
    ) -> None:
        self._controls = controls
        self.config, self.store, self.delivery = config, store, delivery
        self.views, self._engine = views, engine
        self._cohorts, self._recounts = Cohorts(config, store), Recounts(store)

    def answer(self, request: Request) -> Response:
        """The response to a request."""
        try:
            return self._route(request) if request.method == "GET" else self._write(request)
        except UsageError as error:
            return _json({"error": str(error)}, 400)
        except NotFoundError as error:
            return _json({"error": str(error)}, 404)
        except (StoreError, BusyError) as error:
            return _json({"error": str(error)}, 503)

    def _route(self, request: Request) -> Response:
        match request.path.split("/")[1:]:
            case [view] if view in page.VIEWS:
                return page.shell(self.config.tiles)
            case ["incidents", incident_id]:
                return page.shell(
                    self.config.tiles, 1, 200 if self.store.incident(incident_id) else 404
                )
            case ["static", "page.js"]:
                return page.script()
            case ["static", "page.css"]:
                return page.style()
            case ["metrics"]:
                series = metrics.samples(
                    self.views(),
                    self.delivery.stats(),
                    self.store.size(),
                    self._controls.config_problem(),
                )
                return Response(prometheus.exposition(series), 200, prometheus.CONTENT_TYPE)
            case ["api", *path]:
                return _json(self._api(path, request.query))
            case ["-", "healthy"]:
                return Response(b"healthy\n")
            case ["-", "ready"]:
                return self._readiness()
        raise NotFoundError("not found")

    def _write(self, request: Request) -> Response:
        on_call, body = self._controls.on_call, request.body
        match request.method, *request.path.split("/")[1:]:
            case "POST", "api", "incidents", incident_id, "acknowledge":
                return _json(on_call.acknowledge(self._incident(incident_id), body))
            case "POST", "api", "incidents", incident_id, "verdict":
                return _json(on_call.judge(self._incident(incident_id), body))
            case "POST", "api", "mutes":
                return _json(on_call.mute(body), 201)
            case "DELETE", "api", "mutes", mute_id:
                return _json(on_call.unmute(mute_id))
            case "POST", "-", "reload":
                return _json(self._controls.reload())
        return _json({"error": f"this path takes no {request.method}"}, 405)

    def _api(self, path: list[str], query: Query) -> Json:
        views = {view.name: view for view in self.views()}
        keys = Keys(self.store, self._recounts, views, self._engine)
        match path:
            case ["status"]:
                found = status(self.config, self.views(), self.delivery.stats(), self.store)
                return found | {"config_problem": self._controls.config_problem()}
            case ["mutes"]:
                return {"mutes": self._controls.on_call.mutes(self._monitor(query))}
            case ["incidents"]:
                return self._incidents(query)
            case ["incidents", incident_id]:
                return self._incident(incident_id)
            case ["incidents", incident_id, "trace"]:
                return {"trace": keys.around(self._incident(incident_id))}
            case ["keys"]:
                return keys.search(query)
            case ["key"]:
                found = keys.key(query)
                return found | {"cohorts": self._cohorts.of_key(found["monitor"], found["key"])}
            case ["cohorts"]:
                return self._cohorts.refits()
            case ["cohorts", "members"]:
                return self._cohorts.members(query)
            case ["cohorts", "picture"]:
                return self._cohorts.picture(query)
            case ["rejected"]:
                return self._rejected(query)
        raise NotFoundError("not found")

    def _monitor(self, query: Query) -> str | None:
        """A misspelt name must not pass for a monitor that has nothing to report."""
        name = query.get("monitor")
        if name is None or name in self.config.monitors or self.store.count_incidents(name):
            return name
        raise NotFoundError(f"there is no monitor {name!r}")

    def _incident(self, incident_id: str) -> Json:
        if (found := self.store.incident(incident_id)) is None:
            raise NotFoundError("there is no such incident: it may be older than the retention")
        return found

    def _incidents(self, query: Query) -> Json:
        state, limit = query.get("state"), queries.limit(query)
        if state not in _STATES:
            raise UsageError("state must be open or resolved")
        monitor = self.config.monitors.get(query.get("monitor", ""))
        settings = monitor.settings(query["monitor"]) if monitor else None
        found = self.store.incidents(
            self._monitor(query),
            is_open=_STATES[state],
            key=queries.key(query, settings) if "key" in query else None,
            newest_first=True,
            after=query.get("after"),
            limit=limit + 1,
        )
        last = found[limit - 1]["id"] if len(found) > limit else None
        return {"incidents": found[:limit], "next": last}

    def _rejected(self, query: Query) -> Json:
        monitor, limit = self._monitor(query), queries.limit(query)
        names = self.config.monitors if monitor is None else [monitor]
        return {"rejected": rejects.newest(self.store, names, query.get("reason"), limit)}

    def _readiness(self) -> Response:
        lines = []
        for view in self.views():
            for part, cause in view.problems.items():
                # Causes name files and hosts, and this path is open to anyone.
                lines.append(
                    f"{view.name}: {f'the {part} fails' if self.config.token else cause}\n"
                )
            if not view.started and not view.problems:
                lines.append(f"{view.name}: starting\n")
        return Response("".join(lines).encode(), 503) if lines else Response(b"ready\n")


def _json(body: Any, status: int = 200) -> Response:
    return Response(msgspec.json.encode(body), status, "application/json")

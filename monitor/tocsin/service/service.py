"""The parts of the service, put together."""

import logging
import signal
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Self
from urllib.parse import urlsplit

from tocsin.config import Config
from tocsin.delivery import Delivery
from tocsin.incident import Change
from tocsin.refits.scheduler import Progress, Scheduler
from tocsin.service.routes import OPEN_PATHS, Routes
from tocsin.service.sources import SourceOpener, open_source, require_extras
from tocsin.service.views import KeyReader, MonitorView
from tocsin.service.worker import Context, Worker
from tocsin.shards.crew import Crew
from tocsin.units import SECOND, parse_span
from tocsin_connectors.http import Access, HttpServer, Request, Response
from tocsin_connectors.store import Store

log = logging.getLogger("tocsin.service")

_SECONDS_TO_STOP = 20.0
_OWN_PATHS = ("/metrics", "/-/ready")


class Service:
    """Runs a config's monitors from entering a `with` block until leaving it.

    Making one raises UsageError or InputError for whatever keeps it from starting. The monitors
    named in `reset` forget their state.
    """

    def __init__(
        self,
        config: Config,
        *,
        reset: Collection[str] = (),
        on_change: Callable[[Change], None] = lambda change: None,
        open_source: SourceOpener = open_source,
    ) -> None:
        for name in reset:
            config.require_monitor(name)
        for monitor in config.monitors.values():
            require_extras(monitor)
        self.config = config
        self._stopping = threading.Event()
        self._workers: list[Worker | Crew] = []
        with ExitStack() as opened:
            self.store = opened.enter_context(Store(config.state))
            shared = self.store.path is None
            timeout = parse_span(config.worker_timeout) / SECOND
            lease = self.store.lease("delivery", timeout) if shared else None
            self._delivery = Delivery(config.notify, self.store, config.monitors, lease)
            self._routes, self._own_routes = (
                Routes(config, self.store, self._delivery, views, self.engine)
                for views in (self.views, self._own_views)
            )
            access = Access(
                config.token, OPEN_PATHS, [urlsplit(config.external_url or "").hostname or ""]
            )
            self._http = HttpServer(config.listen, self._answer, access)
            opened.callback(self._http.close)
            self.url = self._http.url
            page = (config.external_url or self.url).rstrip("/")
            self._refits = Scheduler(config, self.store, self._stopping, self._progress)
            context = Context(
                self.store,
                self._delivery,
                self._refits,
                self._stopping,
                page,
                open_source,
                on_change,
            )
            with ExitStack() as sources:
                for name, monitor in config.monitors.items():
                    self._workers.append(
                        Crew(name, monitor, context, name in reset, timeout)
                        if shared
                        else Worker(name, monitor, context, name in reset)
                    )
                    sources.callback(self._workers[-1].close)
                sources.pop_all()
            self._opened = opened.pop_all()

    def __enter__(self) -> Self:
        log.info(
            "listening on %s", self.url, extra={"fields": {"event": "listening", "url": self.url}}
        )
        self._http.start()
        self._delivery.start()
        for worker in self._workers:
            worker.start()
        self._refits.start()
        return self

    def __exit__(self, *_: object) -> None:
        """Commit what has been read, and deliver what is due. Anything left waits in the store."""
        self._stopping.set()
        deadline = time.monotonic() + _SECONDS_TO_STOP
        for thread in (*self._workers, self._refits):
            thread.join(max(deadline - time.monotonic(), 0))
        self._delivery.stop()
        self._opened.close()
        log.info("stopped", extra={"fields": {"event": "stopped"}})

    def views(self) -> list[MonitorView]:
        """The present picture of each monitor."""
        return [worker.view for worker in self._workers]

    def _answer(self, request: Request) -> Response:
        """Metrics and readiness speak for this process, and all else for the whole of a monitor."""
        return (self._own_routes if request.path in _OWN_PATHS else self._routes).answer(request)

    def _own_views(self) -> list[MonitorView]:
        return [
            view
            for worker in self._workers
            for view in (worker.own_views() if isinstance(worker, Crew) else [worker.view])
        ]

    def _progress(self, monitor: str) -> Progress | None:
        worker = self._worker(monitor)
        return worker.refit_progress() if isinstance(worker, Crew) else worker.view.progress()

    def _worker(self, monitor: str) -> Worker | Crew:
        return next(worker for worker in self._workers if worker.view.name == monitor)

    def engine(self, monitor: str) -> AbstractContextManager[KeyReader]:
        """A monitor's engine, to read within a `with` block. Raises BusyError."""
        return self._worker(monitor).engine()


@contextmanager
def stop_requests() -> Iterator[Callable[[float], bool]]:
    """Yield `wait(seconds)`, which is true once SIGTERM or SIGINT has come. A second one kills."""
    received: list[int] = []

    def note(number: int, _: object) -> None:
        # No lock may be taken here: the interrupted thread could be holding it.
        received.append(number)
        signal.signal(number, signal.SIG_DFL)

    def wait(seconds: float) -> bool:
        if not received:
            time.sleep(seconds)
        return bool(received)

    before = {number: signal.signal(number, note) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield wait
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)

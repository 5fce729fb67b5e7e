"""The parts of the service, put together."""

import logging
import signal
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from typing import Any, NamedTuple, Self
from urllib.parse import urlsplit

from tocsin.config import Config, MonitorConfig
from tocsin.delivery import Delivery
from tocsin.errors import UsageError
from tocsin.incident import Change
from tocsin.refits.scheduler import Progress, Scheduler
from tocsin.service.answers import AnswerCache
from tocsin.service.on_call import OnCall
from tocsin.service.queries import Json
from tocsin.service.routes import OPEN_PATHS, Controls, Routes
from tocsin.service.sources import SourceOpener, open_source, require_extras
from tocsin.service.views import BusyError, KeyReader, MonitorView
from tocsin.service.worker import Context, Worker
from tocsin.settings import Settings
from tocsin.shards.resuming import saved_states
from tocsin.shards.supervisor import Supervisor
from tocsin.units import SECOND, parse_span
from tocsin_connectors.errors import InputError
from tocsin_connectors.http import Access, HttpServer, Request, Response
from tocsin_connectors.store import Store

log = logging.getLogger("tocsin.service")

_SECONDS_TO_STOP = 20.0
_FIXED = ("state", "listen", "external_url", "worker_timeout")
_OWN_PATHS = ("/metrics", "/-/ready")


class _Running(NamedTuple):
    """A monitor's thread, and what it was made from."""

    worker: Worker | Supervisor
    stopping: threading.Event
    made_from: tuple[MonitorConfig, Settings]


class Service:
    """Runs a config's monitors from entering a `with` block until leaving it.

    Making one raises UsageError or InputError for whatever keeps it from starting. The monitors
    named in `reset` forget their state. `read_config` gives the config for a reload.
    """

    def __init__(
        self,
        config: Config,
        *,
        reset: Collection[str] = (),
        on_change: Callable[[Change], None] = lambda change: None,
        open_source: SourceOpener = open_source,
        read_config: Callable[[], Config] | None = None,
    ) -> None:
        for name in reset:
            config.require_monitor(name)
        for monitor in config.monitors.values():
            require_extras(monitor)
        self.config, self._read_config = config, read_config or (lambda: config)
        self._config_problem: str | None = None
        self._stopping, self._changing = threading.Event(), threading.Lock()
        self._running: dict[str, _Running] = {}
        with ExitStack() as opened:
            self.store = opened.enter_context(Store(config.state))
            self._timeout = parse_span(config.worker_timeout) / SECOND
            lease = None if self.store.path else self.store.lease("delivery", self._timeout)
            self._delivery = Delivery(config.notify, self.store, config.monitors, lease)
            self._http = HttpServer(config.listen, self._answer, _access(config))
            opened.callback(self._http.close)
            self.url = self._http.url
            self._refits = Scheduler(config, self.store, self._stopping, self._progress)
            self._context = Context(
                self.store,
                self._delivery,
                self._refits,
                AnswerCache(self.store),
                self._stopping,
                (config.external_url or self.url).rstrip("/"),
                open_source,
                on_change,
            )
            self._route()
            self._running = self._make(config.monitors, reset)
            self._opened = opened.pop_all()

    def __enter__(self) -> Self:
        _say(logging.INFO, "listening", f"listening on {self.url}", url=self.url)
        with self._changing:
            self._http.start()
            self._delivery.start()
            for each in self._running.values():
                each.worker.start()
            self._refits.start()
        return self

    def __exit__(self, *_: object) -> None:
        """Commit what has been read, and deliver what is due. Anything left waits in the store."""
        with self._changing:
            self._stopping.set()
            deadline = time.monotonic() + _SECONDS_TO_STOP
            _stop(self._running.values(), deadline)
            self._refits.join(max(deadline - time.monotonic(), 0))
            self._delivery.stop()
            self._opened.close()
        _say(logging.INFO, "stopped", "stopped")

    def views(self) -> list[MonitorView]:
        """The present picture of each monitor."""
        return [each.worker.view for each in self._running.values()]

    def engine(self, monitor: str) -> AbstractContextManager[KeyReader]:
        """A monitor's engine, to read within a `with` block. Raises BusyError."""
        if (running := self._running.get(monitor)) is None:
            raise BusyError(f"monitor {monitor} has just been removed")
        return running.worker.engine()

    def reload(self) -> Json:
        """Read the config again, and list the monitors that were added, changed and removed.

        Raises UsageError if the new one cannot run. The old one then goes on.
        """
        with self._changing:
            try:
                if self._stopping.is_set():
                    raise UsageError("the service is stopping")
                changes = self._switch(self._read_config())
            except (UsageError, InputError) as error:
                self._config_problem = str(error)
                _say(logging.ERROR, "reload_failed", f"the old config stays in force: {error}")
                raise UsageError(str(error)) from None
            self._config_problem = None
        told = "; ".join(f"{what} {', '.join(names)}" for what, names in changes.items() if names)
        _say(
            logging.INFO,
            "reloaded",
            f"reloaded the config: {told or 'the same monitors'}",
            **changes,
        )
        return changes

    def _switch(self, config: Config) -> dict[str, list[str]]:
        """All that can be refused is tried before anything is stopped."""
        for field in _FIXED:
            if getattr(config, field) != getattr(self.config, field):
                raise UsageError(f"{field} has changed, which needs a restart")
        before, wanted = self._running, config.monitors
        added = {name: wanted[name] for name in wanted if name not in before}
        changed = {
            name: monitor
            for name, monitor in wanted.items()
            if name in before and before[name].made_from != (monitor, monitor.settings(name))
        }
        for name, monitor in (added | changed).items():
            require_extras(monitor)
            if not saved_states(self.store, name, monitor) and name in changed:
                self._context.open_source(name, monitor, None).close()
        senders = self._delivery.prepare(config.notify)
        made = self._make(added)
        try:
            made |= self._replace(changed)
        except BaseException:
            for each in made.values():
                each.worker.close()
            raise
        removed = [name for name in before if name not in wanted]
        _stop([before[name] for name in removed], time.monotonic() + _SECONDS_TO_STOP)
        self.config, self._running = config, {name: (before | made)[name] for name in wanted}
        self._delivery.switch(config.notify, senders, wanted)
        self._refits.reconfigure(config)
        self._http.access = _access(config)
        self._route()
        for each in made.values():
            each.worker.start()
        return {"added": list(added), "changed": list(changed), "removed": removed}

    def _replace(self, changed: dict[str, MonitorConfig]) -> dict[str, _Running]:
        """Stop these monitors and make their successors. If that fails, they run again."""
        old = {name: self._running[name] for name in changed}
        _stop(old.values(), None)
        try:
            return self._make(changed)
        except Exception:
            again = self._make({name: each.made_from[0] for name, each in old.items()})
            self._running = self._running | again
            for each in again.values():
                each.worker.start()
            raise

    def _make(
        self, monitors: dict[str, MonitorConfig], reset: Collection[str] = ()
    ) -> dict[str, _Running]:
        """All of them, or none. They have not been started."""
        made = {}
        with ExitStack() as sources:
            for name, monitor in monitors.items():
                context = replace(self._context, stopping=threading.Event())
                worker = (
                    Worker(name, monitor, context, name in reset)
                    if self.store.path
                    else Supervisor(name, monitor, context, name in reset, self._timeout)
                )
                sources.callback(worker.close)
                made[name] = _Running(worker, context.stopping, (monitor, monitor.settings(name)))
            sources.pop_all()
        return made

    def _route(self) -> None:
        def by_name() -> dict[str, MonitorView]:
            return {view.name: view for view in self.views()}

        on_call = OnCall(
            self.store, self._delivery, self._context.answers, by_name, self._context.page_url
        )
        controls = Controls(on_call, self.reload, lambda: self._config_problem)
        self._routes, self._own_routes = (
            Routes(self.config, self.store, self._delivery, views, self.engine, controls)
            for views in (self.views, self._own_views)
        )

    def _answer(self, request: Request) -> Response:
        """Metrics and readiness speak for this process, and all else for the whole of a monitor."""
        return (self._own_routes if request.path in _OWN_PATHS else self._routes).answer(request)

    def _own_views(self) -> list[MonitorView]:
        return [
            view
            for worker, *_ in self._running.values()
            for view in (worker.own_views() if isinstance(worker, Supervisor) else [worker.view])
        ]

    def _progress(self, monitor: str) -> Progress | None:
        if (running := self._running.get(monitor)) is None:
            return None
        worker = running.worker
        return worker.refit_progress() if isinstance(worker, Supervisor) else worker.view.progress()


def _access(config: Config) -> Access:
    outside = urlsplit(config.external_url or "")
    origin = f"{outside.scheme}://{outside.netloc}" if config.external_url else None
    names = [outside.hostname or ""]
    return Access(config.token, OPEN_PATHS, names, origin, config.writable, config.write_token)


def _stop(monitors: Collection[_Running], deadline: float | None) -> None:
    for each in monitors:
        each.stopping.set()
    for each in monitors:
        each.worker.join(deadline and max(deadline - time.monotonic(), 0))


def _say(level: int, event: str, text: str, **fields: Any) -> None:
    log.log(level, "%s", text, extra={"fields": {"event": event, **fields}})


@contextmanager
def reload_requests() -> Iterator[Callable[[], bool]]:
    """Yield `asked()`, which is true if SIGHUP has come since it was last called."""
    received: list[int] = []

    def asked() -> bool:
        count = len(received)
        del received[:count]
        return count > 0

    numbers = [signal.SIGHUP] if hasattr(signal, "SIGHUP") else []
    before = {at: signal.signal(at, lambda number, _: received.append(number)) for at in numbers}
    try:
        yield asked
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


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

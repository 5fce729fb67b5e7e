"""The thread that runs this worker's part of one monitor."""

import threading
import time
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

from tocsin.config import MonitorConfig
from tocsin.refits import scheduler
from tocsin.service.journal import Journal
from tocsin.service.shard import Shard
from tocsin.service.views import NO_SHARD, Committed, KeyReader, MonitorView
from tocsin.service.worker import Context, Worker
from tocsin.shards.assignment import Assignment, ByGroup, ByLease
from tocsin.shards.engines import WholeEngine
from tocsin.shards.keying import explain_overlap, require_keyed
from tocsin.shards.relay import create_intermediate_topic
from tocsin.shards.reports import TOTAL, Progress, Report, partition_of, whole_view
from tocsin.shards.resuming import saved_states
from tocsin.shards.runner import Layout, ShardRunner
from tocsin.units import SECOND
from tocsin_connectors.idling import Idling
from tocsin_connectors.kafka.group import HEARTBEAT_SECONDS
from tocsin_connectors.kafka.reader import Share
from tocsin_connectors.store import StoreError

_SECONDS_BETWEEN_REPORTS, _SECONDS_BETWEEN_IDLE_REPORTS = 0.5, 2.5
_LOOKS_A_REPORT = 5
_REPORTS_READ_A_SECOND = 64  # Every worker reads every shard's, so many shards report less often.
# Time for the group to say whether a shard that another has claimed is still meant to be here.
_SECONDS_BEFORE_CLAIMING_AGAIN = 3 * HEARTBEAT_SECONDS
_SECONDS_TO_STOP = 15.0


class Supervisor(threading.Thread):
    """Starts and stops runners as shards come and go, until the context says stop.

    Making one writes nothing, and raises as making a Worker does. `timeout` is how many seconds a
    silent worker keeps its shards.
    """

    def __init__(
        self, name: str, config: MonitorConfig, context: Context, reset: bool, timeout: float
    ) -> None:
        super().__init__(name=f"supervisor-{name}", daemon=True)
        self._monitor, self._context, self._timeout = name, context, timeout
        self._journal = Journal(name)
        self._runners: dict[int, ShardRunner] = {}
        self._not_before: dict[int, float] = {}
        self._failures: dict[int, str] = {}
        self._progress = Progress()
        self._reported_at = 0.0
        self._idling = Idling(_SECONDS_BETWEEN_REPORTS, _SECONDS_BETWEEN_IDLE_REPORTS)
        self._trouble: dict[str, str] = {}
        self._keying_problem: str | None = None
        self._refits = context.store.lease(f"refits/{name}", timeout)
        self.reports: Mapping[int, Report] = {}
        self._ages: Mapping[int, float] = {}

        has_begun = context.store.load(name, with_arrays=False) is not None
        saved = saved_states(context.store, name, config) if has_begun and not reset else []
        self._must_reset = has_begun and not saved
        partitions = saved[0].state.get("partitions", 0) if saved else None
        self.layout = Layout(name, config, partitions or 0, lambda: self._progress, self._share)
        self._blank = MonitorView(name, config, Committed.of(Shard(name, config, None)))
        self.view = self._blank
        """The whole monitor, whoever runs it."""
        self._assignment = self._assign(partitions)
        self._whole = WholeEngine(self, context.store)

    def refit_progress(self) -> scheduler.Progress | None:
        """None unless this is the one worker that may run the monitor's refits now."""
        total = self.workers().get(TOTAL)
        return total.view.progress() if total and self._refits.held else None

    def engine(self) -> AbstractContextManager[KeyReader]:
        """The keys of all shards, to read within a `with` block."""
        return nullcontext(self._whole)

    def workers(self) -> dict[int, Worker]:
        """Those of the shards that are running here."""
        return {
            number: runner.worker
            for number, runner in self._runners.items()
            if runner.worker and not runner.stopping.is_set()
        }

    def own_views(self) -> list[MonitorView]:
        """What keeps this worker from running shards, and then each shard that it runs."""
        shards = [worker.view for worker in self.workers().values()]
        return [replace(self._blank, shard=NO_SHARD, leads=self._context.delivery.leads), *shards]

    def run(self) -> None:
        """The thread's loop."""
        while not self._context.stopping.wait(self._idling.pause / _LOOKS_A_REPORT):
            try:
                self._look()
                self._trouble = {}
            except Exception as error:
                # Were this thread to end, its shards would stay in the group and never move again.
                fault = {"engine": f"the worker failed with {type(error).__name__}"}
                self._trouble = {"store": str(error)} if isinstance(error, StoreError) else fault
                self._context.stopping.wait(_SECONDS_BETWEEN_REPORTS)
            self._show()
        self.close()

    def close(self) -> None:
        """Commit each shard, and only then let the others have it."""
        deadline = time.monotonic() + _SECONDS_TO_STOP
        for runner in self._runners.values():
            runner.stopping.set()
        for runner in self._runners.values():
            runner.join(max(deadline - time.monotonic(), 0))
        if self._refits.held:
            self._refits.release()
        self._assignment.close()

    def _assign(self, partitions: int | None) -> Assignment:
        name, config, context = self._monitor, self.layout.config, self._context
        if not config.shards:
            if partitions is None:
                context.open_source(name, config, None).close()
            return ByLease(context.store.lease(f"monitors/{name}", self._timeout))
        if partitions is None and config.rekey:
            create_intermediate_topic(config)
        elif partitions is None:
            require_keyed(name, config)
        group = ByGroup(name, config, self._timeout, partitions)
        self.layout = replace(self.layout, partitions=group.partitions)
        return group

    def _share(self, partition: int) -> Share:
        assert isinstance(self._assignment, ByGroup)
        assert self._assignment.member
        return self._assignment.member.share(partition)

    def _look(self) -> None:
        if self._must_reset:
            self._context.store.reset(self._monitor)
            self._must_reset = False
        self._follow(self._assignment.shards())
        if TOTAL in self.workers():
            self._refits.keep()
        elif self._refits.held:
            self._refits.release()
        own = [worker.view for worker in self.workers().values()]
        shards: list[MonitorView | Report] = [*own, *(at for _, at in sorted(self.reports.items()))]
        self._idling.note([(at.saved_at, at.started, at.problems) for at in shards])
        pause = max(self._idling.pause, self.layout.partitions / _REPORTS_READ_A_SECOND)
        if self._trouble or time.monotonic() - self._reported_at >= min(pause, self._timeout / 3):
            self._reported_at = time.monotonic()
            self._trade_reports()

    def _follow(self, wanted: frozenset[int]) -> None:
        runners = {}
        for number, runner in self._runners.items():
            if number not in wanted:
                runner.stopping.set()
            if runner.is_alive():
                runners[number] = runner
                continue
            self._not_before[number] = time.monotonic() + _SECONDS_BEFORE_CLAIMING_AGAIN
            if runner.problem:
                self._failures[number] = runner.problem
        for number in wanted - runners.keys():
            if time.monotonic() >= self._not_before.get(number, 0):
                runners[number] = ShardRunner(self.layout, self._context, number)
                runners[number].start()
        self._runners = runners
        failing = wanted - self.workers().keys()
        self._failures = {at: cause for at, cause in self._failures.items() if at in failing}

    def _trade_reports(self) -> None:
        shards, own = self._context.store.shards, {}
        claimed = {number: runner.epoch for number, runner in self._runners.items()}
        epochs = shards.epochs(self._monitor)
        for number, runner in self._runners.items():
            # An idle shard commits nothing, and so would never find that it has been fenced off.
            if 0 < claimed[number] < epochs.get(number, 0):
                runner.stopping.set()
            elif worker := runner.worker:
                own[number] = worker.report().to_json()
        if own:
            shards.report(self._monitor, own)
        stored = shards.reports(self._monitor)
        read = {number: Report.from_json(each.body) for number, each in stored.items()}
        self.reports = {number: report for number, report in read.items() if report}
        self._ages = {number: each.age / SECOND for number, each in stored.items()}
        current = {at: each for at, each in self.reports.items() if each.epoch == epochs.get(at)}
        self._progress = Progress.of(current, self.layout.partitions)
        samples = {partition_of(number): each.sampled_keys for number, each in current.items()}
        self._keying_problem = explain_overlap(self.layout.config, samples)

    def _show(self) -> None:
        causes = {
            "source": self._assignment.problem or self._keying_problem,
            "store": None,
            "engine": next(iter(self._failures.values()), None),
            **self._trouble,
        }
        before = self._blank.problems
        for part, cause in causes.items():
            if cause or part in before:
                self._journal.problem(part, cause, before)
        problems = {part: cause for part, cause in causes.items() if cause}
        self._blank = replace(self._blank, problems=problems, started=bool(self._reported_at))
        shown = self._blank
        if silent := [number for number, age in self._ages.items() if age > self._timeout]:
            cause = f"no worker is running shard {self.layout.label(min(silent))}"
            shown = replace(shown, problems={"engine": cause} | problems)
        self.view = whole_view(shown, self.reports, self.layout.partitions + 1)

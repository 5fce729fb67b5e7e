"""Runs a job in a process of its own, within its limits."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import msgspec

from tocsin.refits.jobs import Job, Outcome, decode, encode
from tocsin.units import SECOND
from tocsin_connectors.store.records import now

_COMMAND = (sys.executable, "-P", "-m", "tocsin.refits.child")
_SECONDS_BETWEEN_LOOKS = 0.1
_LONGEST_CAUSE = 300
_NICENESS = 10


def run_job(
    job: Job, watch: Callable[[int], bool] = lambda pid: True, *, in_background: bool = False
) -> Outcome:
    """Wait for the job. `watch` is called often with the process id: it ends the job by False.

    On a busy core it gets about a tenth of the time. In the background it also never interrupts.
    """
    began = time.monotonic()
    try:
        outcome = _run(job, watch, in_background)
    except OSError as error:
        outcome = _failed(f"its process could not be started: {error.strerror}")
    seconds = time.monotonic() - began
    choices = job.config.choices()
    return msgspec.structs.replace(outcome, choices=choices, ended_at=now(), seconds=seconds)


def _run(job: Job, watch: Callable[[int], bool], in_background: bool) -> Outcome:
    deadline = time.monotonic() + (job.config.span("time_limit") or 0) / SECOND
    theirs, ours = os.pipe()
    with (
        open(theirs, "rb") as orders,
        open(ours, "wb", buffering=0) as lifeline,
        # In a group of its own, Ctrl-C reaches only the parent, which decides. A session of its
        # own would get an equal share of the CPU from Linux, however nice the process.
        subprocess.Popen(
            _COMMAND,
            stdin=orders,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            process_group=0,
        ) as child,
    ):
        try:
            _rank_last(child.pid, in_background)
            lifeline.write(encode(job))
            while watch(child.pid):
                with suppress(subprocess.TimeoutExpired):
                    output, errors = child.communicate(timeout=_SECONDS_BETWEEN_LOOKS)
                    return _ended(child.returncode, output, errors)
                if time.monotonic() > deadline:
                    return _exceeded("time_limit", job.config.time_limit)
                if _resident_bytes(child.pid) > job.config.memory_bytes:
                    return _exceeded("memory_limit", job.config.memory_limit)
            return _failed("it was stopped")
        finally:
            child.kill()


def _rank_last(pid: int, in_background: bool) -> None:
    """The parent does it, so that even the child's imports give way to the monitors."""
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, os.getpriority(os.PRIO_PROCESS, 0) + _NICENESS)
    if in_background and hasattr(os, "SCHED_BATCH"):
        # With SCHED_IDLE a refit would never end on a machine that has other work.
        with suppress(OSError):
            os.sched_setscheduler(pid, os.SCHED_BATCH, os.sched_param(0))
    with suppress(OSError):  # If memory runs out all the same, Linux should kill the child.
        Path(f"/proc/{pid}/oom_score_adj").write_text("1000")


def _ended(status: int, output: bytes, errors: bytes) -> Outcome:
    if status == 0:
        return decode(output, Outcome)
    if status < 0:
        return _failed(f"its process ended on a signal ({signal.strsignal(-status)})")
    last_words = errors.decode(errors="replace").strip().rpartition("\n")[2]
    return _failed(f"its process ended with status {status}: {last_words[:_LONGEST_CAUSE]}")


def _exceeded(field: str, limit: str) -> Outcome:
    return _failed(f"it went over its {field} of {limit}: raise that, or shorten the window")


def _failed(cause: str) -> Outcome:
    return Outcome(verdict="failed", detail=cause)


def _resident_bytes(pid: int) -> int:
    """0 where there is no /proc."""
    try:
        return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return 0

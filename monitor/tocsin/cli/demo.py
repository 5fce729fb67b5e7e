"""`tocsin demo`."""

import logging
import queue
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from tocsin.cli.output import note, seed_option
from tocsin.incident import Change
from tocsin.units import to_datetime

if TYPE_CHECKING:
    from tocsin.demo import Demo
    from tocsin.service.service import Service

_USUAL_ADDRESS = "127.0.0.1:9464"
_ANY_PORT = "127.0.0.1:0"
_COLOURS = {"fired": "red", "resolved": "green"}


@click.command()
@click.option(
    "--listen",
    metavar="HOST:PORT",
    help=f"For the page and the metrics.  [default: {_USUAL_ADDRESS}, or else any free port]",
)
@seed_option
@click.option(
    "--seconds",
    type=click.FloatRange(0, 1e6),
    default=30,
    show_default=True,
    help="How long the two simulated days take.",
)
@click.option("--exit", "exits", is_flag=True, help="Stop when the stream ends.")
def command(listen: str | None, seed: int, seconds: float, exits: bool) -> None:
    """Run the service on a simulated fleet, faster than real time."""
    from tocsin.demo import HISTORY_DAYS, Demo
    from tocsin.service.logs import logging_to_stderr
    from tocsin.service.service import Service, stop_requests
    from tocsin_connectors.http import AddressInUseError

    changes: queue.SimpleQueue[Change] = queue.SimpleQueue()
    with (
        stop_requests() as stopped,
        logging_to_stderr(as_json=False, level=logging.WARNING),
        tempfile.TemporaryDirectory(prefix="tocsin-demo-") as folder,
    ):

        def pause(span: float) -> bool:
            while not changes.empty():
                _print_change(changes.get())
            return stopped(span)

        demo = Demo(Path(folder), seed)
        try:
            service = Service(demo.config(listen or _USUAL_ADDRESS), on_change=changes.put)
        except AddressInUseError:
            if listen:
                raise
            service = Service(demo.config(_ANY_PORT), on_change=changes.put)
        with service:
            note("This is simulated data: errors from a fleet of services with a daily rhythm.")
            note(f"Page:    {service.url}/")
            note(f"Metrics: {service.url}/metrics")
            note(f"Learning from {HISTORY_DAYS} days.")
            if _play(demo, service, seconds, pause) and not exits:
                note(f"The page stays up at {service.url}/ until Ctrl-C.")
                _find_cohorts(service, pause)
                while not pause(0.1):
                    pass


def _play(demo: "Demo", service: "Service", seconds: float, pause: Callable[[float], bool]) -> bool:
    """Write the stream. False if the user stopped it."""
    from tocsin.demo import HISTORY_BINS, LIVE_DAYS

    def settle() -> bool:
        while (view := service.views()[0]).committed.events + view.committed.held < demo.written:
            if view.problems:
                raise click.ClickException("; ".join(view.problems.values()))
            if pause(0.05):
                return False
        return not pause(0)

    demo.write_until(HISTORY_BINS)
    if not settle():
        return False
    note(f"Now {LIVE_DAYS} more days in {seconds:g} s. Tocsin is not told what is planted in them:")
    for start, story in demo.stories():
        note(f"  {to_datetime(start):%a %H:%M}  {story}")
    note("")
    for end_bin in range(HISTORY_BINS + 1, demo.bins + 1):
        demo.write_until(end_bin)
        if pause(seconds / (demo.bins - HISTORY_BINS)):
            return False
    if not settle():
        return False
    incidents = service.views()[0].committed.incidents
    note("")
    note(f"The simulated stream has ended. Events: {demo.written:,}. Incidents: {incidents}.")
    return True


def _find_cohorts(service: "Service", pause: Callable[[float], bool]) -> None:
    """Refit after the stream, so that nothing waits, and a seed always gives the same incidents."""
    from tocsin.refits.jobs import jobs_of, record
    from tocsin.refits.process import run_job

    note("Grouping the services into cohorts, by how their errors set each other off:")
    [job] = jobs_of(service.config)
    outcome = run_job(job, lambda pid: not pause(0))
    record(service.store, job, outcome)
    if outcome.result is None:
        note(f"  The refit failed: {outcome.detail}")
    for cohort in outcome.result.cohorts if outcome.result else ():
        note(f"  {cohort.id}  {cohort.summary}: {', '.join(name for (name,) in cohort.members)}")


def _print_change(change: Change) -> None:
    incident = change.incident
    if change.kind != "updated":
        kind = click.style(f"{change.kind:8}", fg=_COLOURS[change.kind])
        key = "/".join(incident.key.values()) or "(total)"
        click.echo(
            f"{incident.resolved_at or incident.fired_at:%a %H:%M}  {kind}  {key:11}  "
            f"{incident.summary} [{', '.join(incident.detectors)}]"
        )

"""`tocsin replay`."""

from collections.abc import Callable
from datetime import datetime
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

import click

from tocsin.cli.columns import COMMA_LIST, column_options, files_argument
from tocsin.cli.output import (
    counted,
    json_option,
    note,
    print_json,
    print_table,
    progress_bars,
    seed_option,
    warn,
)
from tocsin.cli.reports import Report, report_option
from tocsin.incident import Incident
from tocsin.settings import DETECTORS, DIRECTIONS, THRESHOLDS, Settings
from tocsin.units import DAY, MINUTE, SECOND, describe_span, split_names, to_datetime

if TYPE_CHECKING:
    from tocsin.replay import Replayed
    from tocsin_connectors.decode import Columns

_COUNTED_FROM_ZERO = 3 * 365 * DAY
"""Numbers that start this soon after 1970 count from some start of their own."""


@click.command(context_settings={"show_default": True})
@files_argument
@click.option("--bin", metavar="SPAN", help="How often each key is judged, such as 1h.")
@click.option(
    "--false-alarms",
    metavar="BUDGET",
    help="For all keys and detectors together, such as 1/30d.",
)
@click.option(
    "--detectors",
    metavar="NAME[,NAME...]",
    default=[",".join(DETECTORS)],
    help="Which to run.",
    **COMMA_LIST,
)
@json_option
@report_option
@column_options(measured=True)
@click.option(
    "--direction",
    type=click.Choice(DIRECTIONS),
    default=Settings.direction,
    help="Watch only for rises, or only for drops, with the whole budget.",
)
@click.option("--holidays", metavar="PLACE", help="Learn the holidays of a place: US or DE-BY.")
@click.option(
    "--calendar",
    metavar="FILE",
    help="CSV of spans to learn or mute: start, end, name, and perhaps action and key columns.",
)
@click.option(
    "--min-count",
    default=Settings.min_count,
    help="An incident needs this many events more, or fewer, than usual.",
)
@click.option(
    "--min-ratio",
    default=Settings.min_ratio,
    help="An incident needs this ratio to the usual, or its inverse.",
)
@click.option(
    "--new-normal",
    metavar="SPAN",
    help="Close an incident that lasts this long.  [default: 96 bins, and at least 1d]",
)
@click.option(
    "--thresholds",
    type=click.Choice(THRESHOLDS),
    default=Settings.thresholds,
    help="With paper, every look is tested at --alpha and no budget holds.",
)
@click.option("--alpha", default=Settings.alpha, help="The level for --thresholds paper.")
@click.option(
    "--max-keys", default=Settings.max_keys, help="Beyond this, the quietest keys are forgotten."
)
@click.option("--name", default=Settings.name, help="The monitor's name in incidents.")
@seed_option
def command(
    files: tuple[str, ...], columns: "Columns", as_json: bool, report: Report | None, **choices: Any
) -> None:
    """Run the online detectors over history.

    FILE is CSV, TSV, JSON, a text log, Parquet or a workbook, perhaps compressed, with
    its rows in any order; "-" is standard input. Left out, --time, --bin and --false-alarms are
    chosen from the data and printed.
    """
    from tocsin.replay import replay
    from tocsin_connectors.files import Listener

    choices["detectors"] = split_names(choices["detectors"])
    with progress_bars() as progress:
        listener = Listener(note, report.warn if report else warn, progress)
        done = replay(list(files), columns, choices, listener, record=report is not None)
    incidents = done.ledger.incidents
    if as_json:
        for incident in incidents:
            print_json(incident.to_dict())
    elif incidents:
        _print_incidents(incidents, done)
    _print_closing(done, len(incidents))
    if report:
        from tocsin.web.pictures import replay as picture

        on_the_clock = {
            "zone": done.settings.timezone,
            "precision": done.settings.bin_width / SECOND,
        }
        report.write("Replay of", picture.report(done, _own_count(done) or on_the_clock))


def _own_count(done: "Replayed") -> dict[str, Any] | None:
    """For times counted from a start of their own: the column, and origin and step in seconds."""
    from tocsin_connectors.stamps.numbers import WEEK_ZERO
    from tocsin_connectors.stamps.rules import MICROSECONDS_IN

    unit = done.columns.time_unit
    if unit not in MICROSECONDS_IN or not 0 <= done.extent.first - WEEK_ZERO < _COUNTED_FROM_ZERO:
        return None
    origin, size = WEEK_ZERO if unit == "w" else 0, MICROSECONDS_IN[unit]
    return {"name": done.columns.time[0], "origin": origin / SECOND, "size": size / SECOND}


def _clock(done: "Replayed") -> tuple[str, Callable[[datetime], str]]:
    """How times are shown, and a name for that: as the file counts them, or on the local clock."""
    if own := _own_count(done):
        return own["name"], lambda at: f"{(at.timestamp() - own['origin']) / own['size']:.12g}"
    settings = done.settings
    zone = ZoneInfo(settings.timezone)
    precision = "seconds" if settings.bin_width % MINUTE else "minutes"
    return (
        settings.timezone,
        lambda moment: moment.astimezone(zone).replace(tzinfo=None).isoformat(" ", precision),
    )


def _print_incidents(incidents: list[Incident], done: "Replayed") -> None:
    settings = done.settings
    clock_name, clock = _clock(done)

    def row(incident: Incident) -> list[str]:
        key = ["/".join(value or '""' for value in incident.key.values()) or "(total)"]
        end = incident.resolved_at
        return [
            clock(incident.fired_at),
            "open"
            if end is None
            else describe_span((end - incident.fired_at).total_seconds() * 1e6),
            *(key if settings.key else []),
            incident.direction,
            ",".join(incident.detectors),
            incident.summary,
        ]

    key_header = ["/".join(settings.key)] if settings.key else []
    header = [f"fired ({clock_name})", "lasted", *key_header, "way", "detectors", "summary"]
    print_table(header, map(row, incidents))


def _print_closing(done: "Replayed", incidents: int) -> None:
    first, last = (_clock(done)[1](to_datetime(at)) for at in (done.extent.first, done.extent.last))
    keys = counted(done.engine.status().keys if done.settings.key else 1, "key")
    noun = "row" if done.columns.value or done.columns.counter else "event"
    note(
        f"{counted(done.events, noun)}, {keys}, {describe_span(done.extent.span)} "
        f"({first} to {last}): {counted(incidents, 'incident')}"
    )

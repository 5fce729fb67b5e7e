"""`tocsin check`."""

from typing import TYPE_CHECKING, Any

import click

from tocsin.cli.columns import config_argument
from tocsin.cli.output import json_option, print_json, print_table, warn
from tocsin.errors import UsageError
from tocsin.terminal import printable

if TYPE_CHECKING:
    from tocsin.service.checking import Findings


@click.command(short_help="Validate a config, and show how its events are read.")
@config_argument
@json_option
def command(config_file: str, as_json: bool) -> None:
    """Validate a config, connect, and show how the first events are read.

    It also tries each destination of alerts. It writes nothing and pages nobody, so it is safe
    beside a running service.
    """
    from tocsin.config import load_config

    config = load_config(config_file)

    from tocsin.delivery import probe_destinations
    from tocsin.service.checking import check_monitor

    faults = []
    probes = probe_destinations(config.notify)
    for name in config.monitors:
        findings = check_monitor(config, name)
        if as_json:
            print_json(vars(findings) | {"destinations": list(map(vars, probes))})
        else:
            _print_findings(findings)
        for warning in findings.warnings:
            warn(f"monitor {name}: {warning}")
        faults += [f"monitor {name}: {findings.error}"] if findings.error else []
    for probe in probes:
        if probe.warning:
            warn(f"destination {probe.name}: {probe.warning}")
        faults += [f"destination {probe.name}: {probe.error}"] if probe.error else []
    names = [probe.name for probe in probes]
    if not as_json:
        click.echo(f"Alerts go to: {', '.join(names) or 'nowhere but /metrics and the page'}")
    if faults:
        raise UsageError("\n".join(faults))


def _print_findings(findings: "Findings") -> None:
    click.secho(printable(f"{findings.monitor}: {findings.source}"), bold=True)
    click.echo(", ".join(f"{name} {value}" for name, value in findings.settings.items()))
    if findings.saved_events is not None:
        click.echo(f"It goes on from its saved state, after {findings.saved_events:,} events.")
    events: list[dict[str, Any]] = findings.first_events
    if events:
        click.echo(f"{findings.readable:,} of the first {findings.looked_at:,} messages are read:")
        print_table(list(events[0]), (list(event.values()) for event in events))
    click.echo()

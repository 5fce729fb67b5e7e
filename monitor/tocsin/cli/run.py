"""`tocsin run`."""

import sys
from contextlib import suppress

import click

from tocsin.cli.columns import config_argument
from tocsin.errors import UsageError


@click.command()
@config_argument
@click.option(
    "--reset",
    metavar="MONITOR",
    multiple=True,
    help="Forget what this monitor has learned, and read its source from the start.",
)
@click.option(
    "--log-format",
    type=click.Choice(["json", "text"]),
    help="[default: text on a terminal, else json]",
)
def command(config_file: str, reset: tuple[str, ...], log_format: str | None) -> None:
    """Run the service until SIGTERM or Ctrl-C. SIGHUP reads the config again."""
    from tocsin.config import load_config

    config = load_config(config_file)

    from tocsin.cli.startup import keep_pauses_short
    from tocsin.service.logs import logging_to_stderr
    from tocsin.service.service import Service, reload_requests, stop_requests

    keep_pauses_short()
    as_json = log_format == "json" if log_format else not sys.stderr.isatty()
    with (
        stop_requests() as stopped,
        reload_requests() as asked_to_reload,
        logging_to_stderr(as_json),
        Service(config, reset=reset, read_config=lambda: load_config(config_file)) as service,
    ):
        while not stopped(0.2):
            if asked_to_reload():
                with suppress(UsageError):  # The service has logged why.
                    service.reload()

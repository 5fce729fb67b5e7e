"""The `tocsin` command. Most subcommands are a module here that defines `command`.

Those modules import numpy, numba, pyarrow and the like inside their functions, so that help is
instant.
"""

import io
import os
import sys
import warnings
from collections.abc import Iterator
from difflib import get_close_matches
from importlib import import_module
from typing import Any

import click

from tocsin.cli.output import warn
from tocsin.cli.startup import start_lean
from tocsin.errors import UsageError
from tocsin.terminal import printable
from tocsin_connectors.errors import InputError
from tocsin_models.errors import DataError

_ON_CALL = ("acknowledge", "verdict", "mute", "mutes", "unmute", "reload")


class _LazyGroup(click.Group):
    """Imports a subcommand's module only when it is asked for."""

    def __init__(self, name: str, subcommands: list[str], prefix: str = "", **options: Any) -> None:
        super().__init__(name, **options)
        self._subcommands = subcommands
        self._prefix = prefix

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*self._subcommands, *self.commands]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._subcommands:
            return super().get_command(ctx, cmd_name)
        module, name = (
            ("on_call", cmd_name) if cmd_name in _ON_CALL else (self._prefix + cmd_name, "command")
        )
        command: click.Command = getattr(import_module(f"tocsin.cli.{module}"), name)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        typed = args[0]
        if typed not in self.list_commands(ctx) and not ctx.resilient_parsing:
            known = {path.split()[-1]: path for path in tocsin.paths()}
            if nearest := get_close_matches(typed, known, n=1):
                ctx.fail(f"No such command {typed!r}. Did you mean {known[nearest[0]]!r}?")
        return super().resolve_command(ctx, args)

    def paths(self) -> Iterator[str]:
        """Every command below this one as it is typed, such as "tocsin fit cox"."""
        yield from (f"{self.name} {name}" for name in [*self._subcommands, *self.commands])
        for group in self.commands.values():
            if isinstance(group, _LazyGroup):
                yield from (f"{self.name} {path}" for path in group.paths())


tocsin = _LazyGroup(
    "tocsin",
    ["demo", "replay", "run", "check", "incidents", *_ON_CALL, "refit", "predict", "send", "store"],
    help="Alerts on event streams that keep to a stated false-alarm budget.",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
click.version_option(package_name="tocsin")(tocsin)
tocsin.add_command(
    _LazyGroup("test", ["scd", "bernstein"], "retrospective_", help="Test a file for clusters.")
)
tocsin.add_command(
    _LazyGroup("fit", ["hawkes", "rkmeans", "dmhp", "cox"], "fit_", help="Fit a model to a file.")
)


def main(arguments: list[str] | None = None) -> None:
    """Run the command line. Exits with 0 when done, and with 2 on bad usage, config or input."""
    if arguments is None and sys.argv[1:2] == ["replay"]:
        start_lean()
    if isinstance(sys.stdout, io.TextIOWrapper):  # Its code page may lack a letter of some key.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: warn(str(message))
        try:
            tocsin.main(arguments, prog_name="tocsin")
        except (UsageError, InputError, DataError) as error:
            lines = map(printable, str(error).split("\n"))
            click.echo("error: " + "\n".join(lines), err=True)
            sys.exit(2)
        except BrokenPipeError:
            # Python flushes standard output on exit, which would fail again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(1)

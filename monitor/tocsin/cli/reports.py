"""`--report`, for every command that has it."""

import os
import shlex
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from tocsin.cli.output import note, warn
from tocsin.errors import UsageError
from tocsin.terminal import printable

if TYPE_CHECKING:
    from tocsin.cli.tables import Table
    from tocsin.web.blocks import Block, Times

_PATHS = ("file", "files", "report", "save", "labels")


class Report:
    """A report that has been asked for. It gathers the command's warnings, for its reader."""

    def __init__(self, path: Path, context: click.Context) -> None:
        self._path, self._context = path, context
        self._warnings: list[str] = []
        warnings.showwarning = lambda message, *_, **__: self.warn(str(message))

    def warn(self, text: str) -> None:
        """Warn on the terminal and in the report."""
        warn(text)
        self._warnings.append(text[:1].upper() + text[1:])

    def write(self, title: str, blocks: "Sequence[Block]") -> None:
        """Write the file. Its title goes on to name the input."""
        from tocsin.web.report import render

        flags = self._context.params
        inputs = [_base_name(file) for file in flags.get("files") or [flags["file"]]]
        title += f" {inputs[0]}" + (f" and {len(inputs) - 1:,} more" if inputs[1:] else "")
        text = render(printable(title), blocks, shlex.join(self._command()), self._warnings)
        try:
            self._path.write_bytes(text.encode())
        except OSError as error:
            raise UsageError(
                f"cannot write {self._path}: {error.strerror}. Give --report another file"
            ) from None
        note(f"Wrote {self._path}")

    def _command(self) -> Iterator[str]:
        """The command line, without the folders that its files were in."""
        context = self._context
        yield from context.command_path.split()
        for flag in context.command.params:
            name = flag.name or ""
            if context.get_parameter_source(name) != ParameterSource.COMMANDLINE:
                continue
            value = self._path if name == "report" else context.params[name]
            if isinstance(value, bool):
                yield (flag.opts if value else flag.secondary_opts)[0]
                continue
            for each in value if isinstance(value, tuple) else [value]:
                yield from flag.opts[:1] if isinstance(flag, click.Option) else ()
                spelled = ",".join(map(str, each)) if isinstance(each, list) else str(each)
                yield Path(spelled).name if name in _PATHS else spelled


def times_of(table: "Table") -> "Times":
    """How a report shows the table's times."""
    from tocsin.web.blocks import Times

    return Times(table.columns.timezone if table.axis.dated else None)


def _base_name(file: str) -> str:
    return "standard input" if file == "-" else Path(file).name


def _begin(context: click.Context, _: click.Parameter, text: Any) -> Report | None:
    """Refuse a bad name now, not after a long fit."""
    if text is None:
        return None
    path = Path(text)
    # A forgotten name would otherwise make the report overwrite the data that follows the flag.
    if path.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"--report {text!r} must end in .html: write it like --report out.html")
    writable = os.access(path if path.exists() else path.parent, os.W_OK)
    if path.is_dir() or not (writable and path.parent.is_dir()):
        raise UsageError(f"cannot write {text}: give --report a file in a writable folder")
    return Report(path, context)


report_option = click.option(
    "--report", metavar="FILE.html", callback=_begin, help="Also write a report, with charts."
)

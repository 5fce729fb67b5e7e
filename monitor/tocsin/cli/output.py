"""Results on standard output; notes, warnings and progress on standard error."""

import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from tocsin.terminal import printable

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for programs.")
seed_option = click.option(
    "--seed", type=click.IntRange(min=0), default=0, show_default=True, help="For all randomness."
)


def counted(number: int, noun: str) -> str:
    """Such as "1 key" or "1,200 keys"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def note(text: str) -> None:
    """Tell the user something beside the result."""
    click.echo(printable(text), file=sys.stderr)  # looked up now, so it lands above any bars


def warn(text: str) -> None:
    """Tell the user of something that may make the result wrong."""
    note(f"warning: {text}")


def print_json(value: Any) -> None:
    """Print one line of strict JSON. Arrays become lists; NaN and infinity become null."""
    click.echo(json.dumps(_plain(value), allow_nan=False))


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None
) -> None:
    """Print aligned columns. Numbers go to the right, floats with four significant digits."""
    values = [_plain(list(row)) for row in rows]
    lines = [[_cell(value) for value in row] for row in [list(header), *values]]
    columns = range(len(header))
    widths = [max(len(line[column]) for line in lines) for column in columns]
    numeric = [any(isinstance(row[column], int | float) for row in values) for column in columns]
    if title:
        click.echo(click.style(printable(title), bold=True))
    for number, line in enumerate(lines):
        cells = (
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(line, widths, numeric, strict=True)
        )
        text = "  ".join(cells).rstrip()
        click.echo(text if number else click.style(text, underline=True))


def _cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.1f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"
    return printable(str(value))


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int], None]]:
    """Yield `report(stage, done, total)`, which draws a bar a stage when on a terminal."""
    if not sys.stderr.isatty():
        yield lambda stage, done, total: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, TaskID

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bars:
        stages: dict[str, TaskID] = {}

        def report(stage: str, done: int, total: int) -> None:
            if stage not in stages:
                stages[stage] = bars.add_task(escape(printable(stage)))
            bars.update(stages[stage], completed=done, total=total or None)

        yield report

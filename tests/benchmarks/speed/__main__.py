"""Measure ROWS (all by default) and print each figure beside its target. Exits with 1 on a miss.

Name a group, such as engine, or one of its rows, such as engine.floor.
"""

import sys
from importlib import import_module
from pathlib import Path

import click

from tests.benchmarks.papers.__main__ import replace_section
from tests.benchmarks.speed.harness import RowError, Run

GROUPS = ("engine", "replay", "kafka", "latency", "service", "batch", "cores", "growth", "startup")
PAGE = Path(__file__).parents[3] / "docs" / "speed.md"
HEADER = ("Work", "Measure", "Figure", "Target", "Met", "Detail")


def chosen_rows(name):
    """The functions that a name on the command line stands for."""
    group, _, row = name.partition(".")
    if group not in GROUPS:
        raise click.UsageError(f"there is no group {group!r}: choose from {', '.join(GROUPS)}")
    rows = {each.__name__: each for each in import_module(f"{__package__}.{group}").ROWS}
    if row and row not in rows:
        raise click.UsageError(f"{group} has no row {row!r}: choose from {', '.join(rows)}")
    return [rows[row]] if row else list(rows.values())


def measure(row, run):
    """Yield the cells of each of the row's figures, and whether it met its target."""
    try:
        for figure in row(run):
            value = f"{figure.value:,.0f}" if figure.value >= 100 else f"{figure.value:.3g}"
            met = "yes" if figure.met else "**no**"
            yield (
                (figure.work, figure.measure, value, figure.target, met, figure.detail),
                figure.met,
            )
    except RowError as error:
        yield (row.__name__, "", "none", "", "**no**", str(error)), False
    except ModuleNotFoundError as error:
        yield (row.__name__, "", "none", "", "**no**", f"no {error.name}: run make bench"), False


def markdown(lines):
    rows = ["| " + " | ".join(cells) + " |" for cells in [HEADER, *lines]]
    return "\n".join([rows[0], "|---|---|--:|--:|---|---|", *rows[1:]])


@click.command(help=__doc__, epilog=f"Groups: {', '.join(GROUPS)}.")
@click.argument("names", metavar="[ROWS]...", nargs=-1)
@click.option("--scale", type=click.FloatRange(0, min_open=True), default=1.0, help="Of inputs.")
@click.option("--repeats", type=click.IntRange(1), help="Rounds of each race.")
@click.option("--markdown", "as_markdown", is_flag=True, help="Print a table for each group.")
@click.option("--write", is_flag=True, help="Put each group's table into docs/speed.md.")
def main(names, scale, repeats, as_markdown, write):
    if write and (scale != 1 or not set(names) <= set(GROUPS)):
        raise click.UsageError("--write needs whole groups at full scale")
    run, all_met = Run(scale, repeats), True
    for name, rows in [(name, chosen_rows(name)) for name in names or GROUPS]:
        lines = []
        for cells, met in (result for row in rows for result in measure(row, run)):
            lines.append(cells)
            all_met &= met
            work, unit, value, target, _, detail = cells
            line = f"{'ok  ' if met else 'MISS'} {work}: {value} {unit} (target {target}) {detail}"
            click.echo(line, err=as_markdown)
        if as_markdown:
            click.echo(f"{markdown(lines)}\n")
        if write:
            page = replace_section(PAGE.read_text(encoding="utf-8"), name, markdown(lines))
            PAGE.write_text(page, encoding="utf-8")
    sys.exit(0 if all_met else 1)


if __name__ == "__main__":
    main()

"""The manual's tables of flags and metrics, made from the code. Run it to rewrite them."""

import inspect
from collections import Counter
from pathlib import Path

import click

from tests.benchmarks.papers.__main__ import replace_section
from tocsin.cli import tocsin
from tocsin.service.metrics import FAMILIES

DOCS = Path(__file__).parents[1] / "docs"
_SHARED_BY = 4


def commands(command=tocsin, path="tocsin"):
    if not isinstance(command, click.Group):
        yield path, command
        return
    context = click.Context(command)
    for name in command.list_commands(context):
        yield from commands(command.get_command(context, name), f"{path} {name}")


def _options(command):
    options = (at for at in command.params if isinstance(at, click.Option))
    return {flag for option in options for flag in option.opts + option.secondary_opts}


def flags():
    uses = Counter(flag for _, command in commands() for flag in _options(command))
    shared = {flag for flag, count in uses.items() if count >= _SHARED_BY}
    lines = ["| Command | Does | Its own flags |", "|---|---|---|"]
    for path, command in commands():
        arguments = [
            at.human_readable_name for at in command.params if isinstance(at, click.Argument)
        ]
        usage = " ".join([path, *arguments]).replace("|", "\\|")
        does = inspect.cleandoc(command.help).split("\n\n")[0].split(". ")[0].rstrip(".")
        own = " ".join(f"`{flag}`" for flag in sorted(_options(command) - shared))
        lines.append(f"| `{usage}` | {' '.join(does.split())} | {own} |")
    listed = " ".join(f"`{flag}`" for flag in sorted(shared))
    return "\n".join([*lines, "", f"Many commands share these: {listed}."])


def metrics():
    rows = (f"| `{family.name}` | {family.help.rstrip('.')} |" for family in FAMILIES.values())
    return "\n".join(["| Metric | Meaning |", "|---|---|", *rows])


def rewritten():
    """Each page, and its text as it should be."""
    for name, section in (("commands", flags), ("metrics", metrics)):
        page = DOCS / f"{name}.md"
        yield page, replace_section(page.read_text(encoding="utf-8"), section.__name__, section())


if __name__ == "__main__":
    for page, text in rewritten():
        page.write_text(text, encoding="utf-8")

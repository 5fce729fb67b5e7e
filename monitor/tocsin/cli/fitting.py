"""What the `fit` commands share."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from tocsin.cli.columns import Command
from tocsin.cli.output import counted, note, progress_bars
from tocsin.errors import UsageError
from tocsin_models.errors import DataError

if TYPE_CHECKING:
    from tocsin.cli.tables import Table
    from tocsin_models.trust import Trust

_NAMED_UNITS = 12
# `predict` has these too, but they belong to one run.
_NOT_SAVED = {"file", "labels", "as_json"}


def _cluster_count(_context: click.Context, _flag: click.Parameter, text: str) -> int | str:
    if text != "auto" and not (text.isdecimal() and int(text) > 0):
        raise UsageError(f"--clusters {text!r} is not a count: give 1 or more, or auto")
    return text if text == "auto" else int(text)


def _fold_count(_context: click.Context, _flag: click.Parameter, folds: int) -> int:
    if folds == 1:
        raise UsageError("--folds 1 would leave nothing to fit: give 2 or more, or 0 for none")
    return folds


def cluster_options(most: int) -> Callable[[Command], Command]:
    """--clusters and --max-clusters, under the estimators' names for them."""
    clusters = click.option(
        "--clusters",
        "n_clusters",
        metavar="K|auto",
        default="auto",
        show_default=True,
        callback=_cluster_count,
        help="The number of clusters.",
    )
    max_clusters = click.option(
        "--max-clusters",
        type=click.IntRange(min=1),
        default=most,
        show_default=True,
        help="The most that auto tries.",
    )
    return lambda command: clusters(max_clusters(command))


def writable(_context: click.Context, flag: click.Parameter, text: str | None) -> str | None:
    """Refuse a bad name now, not after a long fit."""
    if text is not None:
        path = Path(text)
        is_new_file = path.parent.is_dir() and not path.exists()
        if path.is_dir() or not os.access(path.parent if is_new_file else path, os.W_OK):
            raise UsageError(
                f"cannot write {text}: give {flag.opts[0]} a file in a writable folder"
            )
    return text


save_option = click.option(
    "--save", metavar="FILE", callback=writable, help="Write the model, for tocsin predict."
)
folds_option = click.option(
    "--folds",
    type=click.IntRange(min=0),
    default=3,
    show_default=True,
    callback=_fold_count,
    help="Of the cross-validation that says how far to trust the clusters. 0 skips it.",
)
dask_option = click.option(
    "--dask", metavar="tcp://HOST:PORT", help="Fit on the Dask cluster with this scheduler."
)


@contextmanager
def fitting_place(dask: str | None) -> Iterator[dict[str, Any]]:
    """The `progress` and `executor` arguments of a fit."""
    from tocsin_connectors.dask_cluster import executor_at

    with executor_at(dask) as executor, progress_bars() as progress:
        yield {"progress": progress, "executor": executor}


def trust_of(validate: "Callable[..., Trust]", folds: int) -> dict[str, Any] | None:
    """A result's `trust`. A fit is still worth having if its units are too few to check it."""
    if not folds:
        return None
    try:
        trust = validate(folds=folds)
    except DataError as error:
        note(f"The clusters could not be cross-validated: {error}.")
        return None
    return trust._asdict() | {"stability": trust.stability.tolist()}


def save_fit(
    model: Any, path: str, table: "Table", origin: float | None = None, **resolved: float
) -> None:
    """Write the model with the flags that `predict` shares. `resolved` are such flags' values."""
    from tocsin.model_files import Reading, write_saved

    context = click.get_current_context()
    commands = context.find_root().command
    assert isinstance(commands, click.Group)
    predict = commands.get_command(context, "predict")
    assert predict is not None
    shared = {flag.name for flag in predict.params} - _NOT_SAVED
    flags = {
        name: value
        for name, value in context.params.items()
        if name in shared and context.get_parameter_source(name) == ParameterSource.COMMANDLINE
        # A time bounds this file alone, but a column bounds the next one's units too.
        if name not in ("start", "end") or table.has(value)
    }
    dated = None if table.time is None else table.axis.dated
    write_saved(model, Reading(flags | resolved, dated, origin), path)


def list_members(labels: Mapping[str, int], cluster: int) -> str:
    """A line that names a cluster's first units."""
    keys = [key or "(blank)" for key, label in labels.items() if label == cluster]
    rest = len(keys) - _NAMED_UNITS
    more = f" and {rest:,} more (see --json)" if rest > 0 else ""
    return f"Cluster {cluster}: {', '.join(keys[:_NAMED_UNITS]) or 'no unit'}{more}"


def mention_levels(variance: float) -> list[str]:
    """A line on the frailty, if there is one."""
    line = (
        "Within a cluster, units differ in level: the standard deviation of their rates is "
        f"{variance**0.5:.0%} of the mean."
    )
    return [line] if variance else []


def mention_unsure(memberships: Mapping[str, list[float] | None]) -> list[str]:
    """A line on the units whose cluster is in doubt, if there are any."""
    from tocsin.web.pictures.clusters import SURE, count_unsure

    unsure = count_unsure(memberships)
    return [f"Less than {SURE:.0%} sure of its cluster: {counted(unsure, 'unit')}."] * bool(unsure)

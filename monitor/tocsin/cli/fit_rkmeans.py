"""`tocsin fit rkmeans`: cohorts of units whose event rate changes at the same time."""

from functools import partial
from typing import TYPE_CHECKING, Any

import click

from tocsin.cli.columns import column_options, file_argument
from tocsin.cli.fitting import (
    cluster_options,
    dask_option,
    fitting_place,
    folds_option,
    list_members,
    mention_levels,
    mention_unsure,
    save_fit,
    save_option,
    trust_of,
)
from tocsin.cli.labels import labels_option, unit_rows, write_labels
from tocsin.cli.output import counted, json_option, note, print_json, print_table, seed_option
from tocsin.cli.reports import Report, report_option, times_of
from tocsin.terminal import printable

if TYPE_CHECKING:
    from tocsin.cli.tables import TimeAxis
    from tocsin_connectors.decode import Columns
    from tocsin_models.arrays import Floats
    from tocsin_models.rkmeans import RKMeans
    from tocsin_models.sequences import Sequences

_INTERVAL_EVENTS = 100_000
_MOST_EVENTS = 200_000_000


@click.command()
@file_argument
@column_options("time", "key", "count")
@click.option("--start", metavar="COL|TIME", help="When observation began.")
@click.option("--end", metavar="COL|TIME", help="When it ended.  [default: the last time]")
@click.option("--status", metavar="COL", help="0 marks the row on which a unit's follow-up ends.")
@cluster_options(most=8)
@click.option(
    "--bootstrap",
    "n_bootstrap",
    type=click.IntRange(min=2),
    default=1000,
    show_default=True,
    help="Replicates for each test of K, and for the intervals.",
)
@click.option(
    "--frailty/--no-frailty",
    default=None,
    help="Let each unit have a level of its own.  [default: by BIC]",
)
@click.option(
    "--shared-rates/--no-shared-rates",
    default=None,
    help="Let clusters differ in their change points alone.  [default: by BIC]",
)
@click.option(
    "--intervals/--no-intervals",
    default=None,
    help=f"95% bootstrap intervals.  [default: up to {_INTERVAL_EVENTS:,} events]",
)
@folds_option
@labels_option
@save_option
@dask_option
@seed_option
@json_option
@report_option
def command(
    file: str, columns: "Columns", seed: int, as_json: bool, report: Report | None, **flags: Any
) -> None:
    """Cluster units by when their event rate changes.

    Each --key is a unit, and each row an event. Without --key the file is one unit.
    """
    from tocsin.cli.sequences import read_sequences
    from tocsin.cli.tables import read_table
    from tocsin.web.pictures import rkmeans
    from tocsin_models.rkmeans import RKMeans

    start, end, status = flags.pop("start"), flags.pop("end"), flags.pop("status")
    save, wanted, dask = flags.pop("save"), flags.pop("intervals"), flags.pop("dask")
    labels, folds = flags.pop("labels"), flags.pop("folds")
    table = read_table(file, columns, extra=[status], needs_time=True)
    sequences = read_sequences(table, start, end, status, _MOST_EVENTS, censors=True)
    if wanted is None and not (wanted := len(sequences.times) <= _INTERVAL_EVENTS):
        note("Intervals would be slow for so many events: add --intervals to get them.")
    parameters = {name: value for name, value in flags.items() if value is not None}
    with fitting_place(dask) as place:
        model = RKMeans(**parameters, random_state=seed).fit(sequences, **place)
        intervals = model.intervals(sequences, **place) if wanted else None
        trust = trust_of(partial(model.validate, sequences, **place), folds)
    result = describe(model, sequences, table.axis, intervals) | {"trust": trust}
    if as_json:
        print_json(result)
    else:
        _print(result)
    if save:
        on_dates = table.axis.dated and result["start"] is not None
        save_fit(model, save, table, float(sequences.starts[0]) if on_dates else None)
    if labels:
        write_labels(labels, *unit_rows(result))
    if report:
        report.write("Change points in", rkmeans.report(model, sequences, result, times_of(table)))


def describe(
    model: "RKMeans",
    sequences: "Sequences",
    axis: "TimeAxis",
    intervals: "dict[str, Floats] | None",
) -> dict[str, Any]:
    """The result. Change points are times of the file if all units start together, else ages."""
    together = bool((sequences.starts == sequences.starts[0]).all())

    def when(age: float) -> float | str:
        return axis.format(sequences.starts[0] + age) if together else float(age)

    clusters = []
    for index, age in enumerate(model.change_points_):
        spans = intervals and {name: ends[index].tolist() for name, ends in intervals.items()}
        clusters.append(
            {
                "change_point": when(age),
                "time_to_change": float(age),
                "rate_before": float(model.rates_before_[index]),
                "rate_after": float(model.rates_after_[index]),
                "size": int((model.labels_ == index).sum()),
                "events": int(sequences.counts[model.labels_ == index].sum()),
                "weight": float(model.weights_[index]),
                "intervals": spans
                and spans | {"change_point": [*map(when, spans["change_point"])]},
            }
        )
    memberships = model.predict_proba(sequences).tolist()
    return {
        "clusters": clusters,
        "labels": dict(zip(sequences.keys, model.labels_.tolist(), strict=True)),
        "memberships": dict(zip(sequences.keys, memberships, strict=True)),
        "start": when(0.0) if together else None,
        "time_unit": "day" if axis.dated else None,
        "frailty_variance": model.frailty_variance_,
        "shared_rates": model.shared_rates_,
        "log_likelihood": model.log_likelihood_,
        "converged": model.converged_,
        "selection": model.selection_,
    }


def _print(result: dict[str, Any]) -> None:
    clusters = result["clusters"]
    events = sum(cluster["events"] for cluster in clusters)
    print_table(
        ["cluster", "units", "change point", "rate before", "rate after", "change"],
        [_row(index, cluster) for index, cluster in enumerate(clusters)],
        f"{counted(len(result['labels']), 'unit')} with {counted(events, 'event')}, "
        f"in {counted(len(clusters), 'cluster')}",
    )
    click.echo()
    for line in _remarks(result):
        click.echo(printable(line))
    if result["selection"]:
        click.echo()
        print_table(
            ["clusters", "against", "method", "gain", "p", "verdict"],
            [
                [test[name] for name in ("clusters", "against", "method", "gain", "p_value")]
                + ["too few" if test["rejected"] else "enough"]
                for test in result["selection"]
            ],
            "The number of clusters",
        )


def _row(index: int, cluster: dict[str, Any]) -> list[object]:
    cells: list[object] = [index, cluster["size"]]
    for name in ("change_point", "rate_before", "rate_after"):
        values = [cluster[name], *(cluster["intervals"] or {}).get(name, [])]
        if name == "change_point":
            shown = [_time(value, cluster["time_to_change"]) for value in values]
        else:
            shown = [f"{value:.4g}" for value in values]
        cells.append(shown[0] + (f" ({shown[1]} to {shown[2]})" if shown[1:] else ""))
    before, after = cluster["rate_before"], cluster["rate_after"]
    return [*cells, f"{after / before - 1:+.0%}" if before else None]


def _time(value: float | str, age: float) -> str:
    """A time, to about four digits of the time from the start to the change."""
    if isinstance(value, str):
        return value[:10] if age > 30 else value
    exponent = int(f"{age:e}".split("e")[1])
    return f"{value:.{max(3 - exponent, 0)}f}"


def _remarks(result: dict[str, Any]) -> list[str]:
    from tocsin.web.pictures.clusters import trust_in_words

    lines = [f"Rates are one unit's events per {result['time_unit'] or 'unit of the time column'}."]
    if result["start"] is None:
        lines.append("Change points count from each unit's own start.")
    if result["clusters"][0]["intervals"]:
        lines.append("Brackets hold 95% bootstrap intervals.")
    if result["shared_rates"]:
        lines.append("The clusters share their rates, and differ in when they change.")
    lines += mention_levels(result["frailty_variance"])
    if len(result["clusters"]) > 1:
        lines += [*mention_unsure(result["memberships"]), *trust_in_words(result), ""]
        lines += (list_members(result["labels"], at) for at in range(len(result["clusters"])))
    return lines

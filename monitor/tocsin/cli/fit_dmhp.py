"""`tocsin fit dmhp`: cohorts of units whose events give rise to each other in the same way."""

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
from tocsin.cli.output import json_option, note, print_json, print_table, seed_option
from tocsin.cli.reports import Report, report_option, times_of
from tocsin.terminal import printable
from tocsin.units import DAY, describe_span

if TYPE_CHECKING:
    from tocsin.cli.tables import Table
    from tocsin_connectors.decode import Columns
    from tocsin_models.dmhp import DMHP
    from tocsin_models.sequences import Sequences

_MOST_EVENTS = 20_000_000
_SHOWN_LINKS = 12
_COUNT = click.IntRange(min=1)


@click.command()
@file_argument
@column_options("time", "key", "type", "count")
@click.option("--start", metavar="COL|TIME", help="When each unit's observation began.")
@click.option("--end", metavar="COL|TIME", help="When it ended.  [default: the last time]")
@click.option("--status", metavar="COL", help="0 marks a row that is no event: the unit was seen.")
@cluster_options(most=10)
@click.option("--min-cluster-size", type=_COUNT, default=1, show_default=True, help="For auto.")
@click.option(
    "--basis",
    type=click.Choice(["gaussian", "exponential"]),
    default="gaussian",
    show_default=True,
    help="Gaussian bumps can peak after a delay; exponentials only fade.",
)
@click.option("--max-lag", metavar="SPAN", help="How long an event has influence.  [default: auto]")
@click.option(
    "--period",
    metavar="SPAN|auto|none",
    help="Of a cycle in the baselines, used if the events show it.  [default: auto]",
)
@click.option(
    "--frailty/--no-frailty",
    default=None,
    help="Let each unit have a level of its own.  [default: by BIC]",
)
@click.option("--no-trend", is_flag=True, help="Look for no trend in the baselines.")
@click.option("--max-iter", type=_COUNT, default=500, show_default=True, help="For the final fit.")
@click.option(
    "--consistency",
    "trials",
    metavar="TRIALS",
    type=click.IntRange(min=2),
    help="Measure how stable the clusters are, by this many fits to half of the units.",
)
@folds_option
@labels_option
@save_option
@dask_option
@seed_option
@json_option
@report_option
def command(
    file: str, columns: "Columns", as_json: bool, report: Report | None, **flags: Any
) -> None:
    """Cluster units by how their events trigger further events.

    Each --key is a unit, and each cluster a Hawkes process over the values of --type.
    """
    from tocsin.cli.sequences import read_sequences
    from tocsin.cli.tables import read_table
    from tocsin.web.pictures import dmhp
    from tocsin_models.dmhp import DMHP, consistency

    table = read_table(file, columns, extra=[flags["status"]], needs_time=True)
    sequences = read_sequences(table, flags["start"], flags["end"], flags["status"], _MOST_EVENTS)
    model = DMHP(
        flags["n_clusters"],
        max_lag=table.axis.span(flags["max_lag"], "--max-lag") if flags["max_lag"] else "auto",
        period=_period(table, flags["period"]),
        trend=False if flags["no_trend"] else "auto",
        frailty="auto" if flags["frailty"] is None else flags["frailty"],
        random_state=flags["seed"],
        **{name: flags[name] for name in ("max_clusters", "min_cluster_size", "basis", "max_iter")},
    )
    stability = None
    with fitting_place(flags["dask"]) as place:
        model.fit(sequences, **place)
        trust = trust_of(partial(model.validate, sequences, **place), flags["folds"])
        if flags["trials"]:
            stability = consistency(model, sequences, n_trials=flags["trials"], **place)
    if model.n_clusters == "auto" and 1 < model.n_clusters_ == model.max_clusters < len(sequences):
        note("The search stopped at --max-clusters: the data may hold more clusters.")
    result = describe(model, sequences, table.axis.dated, stability) | {"trust": trust}
    (print_json if as_json else _print_result)(result)
    if flags["save"]:
        save_fit(model, flags["save"], table)
    if flags["labels"]:
        write_labels(flags["labels"], *unit_rows(result))
    if report:
        report.write("Patterns of triggering in", dmhp.report(model, result, times_of(table)))


def _period(table: "Table", text: str | None) -> float | str | None:
    if text in (None, "auto"):
        return "auto"
    return None if text == "none" else table.axis.span(str(text), "--period")


def describe(
    model: "DMHP", sequences: "Sequences", dated: bool, consistency: float | None = None
) -> dict[str, Any]:
    """The result. In each matrix the row is the triggered type and the column the trigger."""
    import numpy as np

    clusters = []
    labels_by_event = model.labels_[sequences.owners]
    for index in range(model.n_clusters_):
        members = model.labels_ == index
        infectivity, branching = model.infectivity_[index], model.branching_[index]
        events = np.bincount(sequences.types[labels_by_event == index], minlength=len(model.types_))
        lags = branching @ model.mean_lags_ / np.where(infectivity > 0, infectivity, np.nan)
        cluster = {
            "weight": float(model.weights_[index]),
            "size": int(members.sum()),
            "events": events.tolist(),
            "observed_time": float(sequences.durations[members].sum()),
            "baseline": model.baseline_[index].tolist(),
            "infectivity": infectivity.tolist(),
            "mean_lag": [[None if np.isnan(lag) else lag for lag in row] for row in lags.tolist()],
            "spectral_radius": float(model.spectral_radius_[index]),
        }
        if model.decays_ is not None:
            cluster |= {"decays": model.decays_.tolist(), "branching": branching.tolist()}
        clusters.append(cluster)
    return {
        "clusters": clusters,
        "types": model.types_,
        "labels": dict(zip(model.keys_, model.labels_.tolist(), strict=True)),
        "memberships": dict(zip(model.keys_, model.memberships_.tolist(), strict=True)),
        "time_unit": "day" if dated else None,
        "basis": model.basis,
        "period": model.period_,
        "trend": None if model.trend_ is None else model.trend_.tolist(),
        "frailty_variance": model.frailty_variance_,
        "log_likelihood": model.log_likelihood_,
        "log_evidence": model.log_evidence_,
        "consistency": consistency,
        "converged": model.converged_,
    }


def _print_result(result: dict[str, Any]) -> None:
    clusters = result["clusters"]
    per = result["time_unit"] or "unit of time"
    print_table(
        ["cluster", "units", "events", f"per unit and {per}", "triggered", "spectral radius"],
        [[index, *_summary(cluster)] for index, cluster in enumerate(clusters)],
        "Clusters",
    )
    click.echo()
    print_table(
        ["type", *map(str, range(len(clusters)))],
        [
            [name or "(blank)", *(f"{each['baseline'][place]:.3g}" for each in clusters)]
            for place, name in enumerate(result["types"])
        ],
        f"Baseline by cluster: events per unit and {per} that nothing triggered",
    )
    click.echo()
    links = [row for index in range(len(clusters)) for row in _links(result, index)]
    if links:
        header = ["cluster", "each", "is followed by", "extra events", "mean lag"]
        print_table(header, links, "The links that account for most events")
        click.echo()
    for line in _remarks(result, bool(links)):
        click.echo(printable(line))


def _summary(cluster: dict[str, Any]) -> list[object]:
    events, time = sum(cluster["events"]), cluster["observed_time"]
    triggered = f"{max(0, 1 - sum(cluster['baseline']) * time / events):.0%}" if events else None
    rate = events / time if time else None
    return [cluster["size"], events, rate, triggered, round(cluster["spectral_radius"], 2)]


def _links(result: dict[str, Any], index: int) -> list[list[object]]:
    from tocsin.web.pictures.dmhp import WEAKEST_LINK

    cluster, names = result["clusters"][index], [name or "(blank)" for name in result["types"]]
    links = [
        (extra * cluster["events"][trigger], trigger, triggered, extra)
        for triggered, row in enumerate(cluster["infectivity"])
        for trigger, extra in enumerate(row)
        if extra >= WEAKEST_LINK and cluster["events"][trigger]
    ]
    rows: list[list[object]] = []
    most = max(3, _SHOWN_LINKS // len(result["clusters"]))
    for _, trigger, triggered, extra in sorted(links, reverse=True)[:most]:
        lag = cluster["mean_lag"][triggered][trigger]
        shown = describe_span(lag * DAY) if result["time_unit"] else lag
        rows.append([index, names[trigger], names[triggered], round(extra, 3), shown])
    return rows


def _remarks(result: dict[str, Any], linked: bool) -> list[str]:
    from tocsin.web.pictures.clusters import trust_in_words

    lines = []
    for index, cluster in enumerate(result["clusters"]):
        lines.append(list_members(result["labels"], index))
        if cluster["spectral_radius"] >= 1:
            lines.append("  Its spectral radius is 1 or more: left to run, its rate would explode.")
    lines += ["", *mention_unsure(result["memberships"]), *trust_in_words(result)]
    lines += mention_levels(result["frailty_variance"])
    if result["period"]:
        unit = "d" if result["time_unit"] else ""
        lines.append(f"Baselines are means over a cycle of {result['period']:.4g}{unit}.")
    if trend := result["trend"]:
        lines.append(
            f"All baselines follow a trend, between {min(trend):.2g} and {max(trend):.2g} times."
        )
    if result["consistency"] is not None:
        lines.append(f"Consistency: {result['consistency']:.2f}, where 1 is wholly stable.")
    lines.append(
        "A link is a pattern in time, not proof of cause: a unit whose level wanders makes one too."
        if linked
        else "No type of event triggers another, or itself."
    )
    return lines

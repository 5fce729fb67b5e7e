"""`tocsin fit cox`: hidden groups in lifetimes, each with its own Cox model."""

import math
from collections import Counter
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from tocsin.cli.columns import COMMA_LIST, column_options, file_argument
from tocsin.cli.fitting import (
    cluster_options,
    dask_option,
    fitting_place,
    folds_option,
    save_fit,
    save_option,
    trust_of,
)
from tocsin.cli.labels import labels_option, unit_rows, write_labels
from tocsin.cli.output import counted, json_option, note, print_json, print_table, seed_option, warn
from tocsin.cli.reports import Report, report_option
from tocsin.terminal import printable

if TYPE_CHECKING:
    from tocsin.cli.lifetimes import Units
    from tocsin.cli.tables import Texts
    from tocsin_connectors.decode import Columns
    from tocsin_models.cox import CoxMixture

_INDICES = ("evidence", "VaRmS", "VsRmS", "VaRaS", "VsRaS", "PC", "NPC", "PE", "NPE", "AIC", "BIC")
_COUNT = click.IntRange(min=1)


@click.command(short_help="Cluster units by how they fail.")
@file_argument
@click.option("--duration", metavar="COL", required=True, help="The age at the end of observation.")
@click.option("--status", metavar="COL", required=True, help="How each observation ended.")
@click.option(
    "--censored",
    metavar="VALUE",
    multiple=True,
    help="The status of units that did not fail. Repeat it for more.  [default: 0 or false]",
)
@click.option("--entry", metavar="COL", help="The age from which each unit was watched.")
@click.option("--cause", metavar="COL", help="Why a unit failed. Blank where it is unknown.")
@click.option("--no-censoring", is_flag=True, help="Every unit failed, whatever its status.")
@click.option(
    "--covariates", metavar="COL[,COL...]", required=True, help="Text is a category.", **COMMA_LIST
)
@click.option(
    "--categorical",
    metavar="COL[,COL...]",
    help="Covariates whose numbers are labels.",
    **COMMA_LIST,
)
@cluster_options(most=4)
@click.option(
    "--index",
    type=click.Choice(["auto", *_INDICES]),
    default="auto",
    metavar="NAME",
    help=f"What chooses the number of clusters: auto (default), {', '.join(_INDICES)}.",
)
@click.option(
    "--restarts", type=_COUNT, default=10, show_default=True, help="For each number of clusters."
)
@click.option("--max-iter", type=_COUNT, default=1000, show_default=True, help="Steps of EM.")
@click.option(
    "--horizon", type=float, help="Give the risk by this time.  [default: median duration]"
)
@folds_option
@labels_option
@save_option
@column_options("key")
@dask_option
@seed_option
@json_option
@report_option
def command(
    file: str, columns: "Columns", as_json: bool, report: Report | None, **flags: Any
) -> None:
    """Find groups of units that fail in different ways, and what drives each.

    FILE holds one row a unit.
    """
    from tocsin.cli.lifetimes import check_horizon, read_units
    from tocsin.web.pictures import cox

    model, horizon = _model(flags), flags["horizon"]
    check_horizon(horizon)
    table, units = read_units(file, columns, flags)
    outcomes = units.covariates, units.duration, units.failed
    with fitting_place(flags["dask"]) as place:
        known = {"entry": units.entry, "cause": units.cause, **place}
        model.fit(*outcomes, **known)
        trust = trust_of(partial(model.validate, *outcomes, **known), flags["folds"])
    if len(model.indices_) > 1 and model.n_clusters_ == model.max_clusters:
        note(f"{model.n_clusters_} clusters is the most that was tried: see --max-clusters")
    result: dict[str, Any] = describe(model, units, table.text(flags["status"]), horizon) | {
        "trust": trust
    }
    if as_json:
        print_json(result)
    else:
        _print_result(result)
    if flags["save"]:
        save_fit(model, flags["save"], table, horizon=result["horizon"])
    if flags["labels"]:
        write_labels(flags["labels"], *unit_rows(result))
    if report:
        report.write("Lifetimes in", cox.report(model, result))


def _model(flags: dict[str, Any]) -> "CoxMixture":
    from tocsin_models.cox import CoxMixture

    same = ("n_clusters", "max_clusters", "index", "max_iter")
    return CoxMixture(
        n_init=flags["restarts"],
        random_state=flags["seed"] % 2**32,
        **{name: flags[name] for name in same},
    )


def describe(
    model: "CoxMixture", units: "Units", status: "Texts", horizon: float | None
) -> dict[str, Any]:
    """The command's result."""
    import numpy as np

    from tocsin.cli.lifetimes import scored

    used = model.labels_ >= 0
    if horizon is None:
        horizon = float(np.median(units.duration[used & (units.duration > 0)]))
    if horizon > model.follow_up_:
        warn(f"--horizon is past the longest duration, {model.follow_up_:g}: the risk is a guess")
    times = np.linspace(0, model.follow_up_, 1001)
    survival, risks = model.survival_curves(times), model.cluster_risk(horizon)
    clusters = []
    for cluster in range(model.n_clusters_):
        members, halved = model.labels_ == cluster, survival[cluster, -1] <= 0.5
        median = float(np.interp(-0.5, -survival[cluster], times)) if halved else None
        by_name = {
            field: dict(zip(model.coef_names_, values[cluster].tolist(), strict=True))
            for field, values in [
                ("coefficients", model.coef_),
                ("standard_errors", model.standard_errors_),
                ("p_values", model.p_values_),
            ]
        }
        clusters.append(
            {
                "weight": float(model.weights_[cluster]),
                "weight_error": float(model.weight_errors_[cluster]),
                "cause": model.causes_[cluster],
                "size": int(members.sum()),
                "failures": int(units.failed[members].sum()),
                "median_lifetime": median,
                "risk": float(risks[cluster]),
                **by_name,
                "statuses": dict(Counter(status[members]).most_common()),
            }
        )
    return {
        "clusters": clusters,
        **scored(model, units, horizon, fitted=True),
        "indices": {str(size): values for size, values in model.indices_.items()},
        "references": model.references_,
        "earliest_entry": model.earliest_entry_,
        "rows": int(used.sum()),
        "dropped_rows": model.n_dropped_,
        "log_likelihood": model.log_likelihood_,
        "converged": model.converged_,
    }


def _print_result(result: dict[str, Any]) -> None:
    from tocsin.web.pictures.clusters import trust_in_words

    clusters = result["clusters"]
    fields = ("weight", "weight_error", "size", "failures", "median_lifetime", "risk")
    print_table(
        [
            "cluster",
            "share",
            "±",
            "units",
            "failed",
            "median life",
            f"risk by {result['horizon']:g}",
        ],
        [
            [number, *(cluster[field] for field in fields)]
            for number, cluster in enumerate(clusters)
        ],
        f"{counted(len(clusters), 'cluster')} in {counted(result['rows'], 'unit')}",
    )
    for number, cluster in enumerate(clusters):
        click.echo()
        print_table(
            ["covariate", "coefficient", "±", "hazard ratio", "95% from", "to", "p"],
            [_effect(cluster, name) for name in cluster["coefficients"]],
            f"Cluster {number}" + (f": {cluster['cause']}" if cluster["cause"] else ""),
        )
    click.echo("\nA hazard ratio above 1 means earlier failure. ± is one standard error.")
    if entry := result["earliest_entry"]:
        click.echo(
            f"No unit was watched before age {entry:g}: figures are for those that reach it."
        )
    if result["references"]:
        levels = "; ".join(f"{name}={level}" for name, level in result["references"].items())
        click.echo(printable(f"Categories are compared with: {levels}."))
    if len(clusters) > 1:
        click.echo("Errors allow for unknown membership, but take the number of clusters as known.")
        for line in trust_in_words(result):
            click.echo(line)
        _print_statuses([cluster["statuses"] for cluster in clusters])
    click.echo()
    print_table(
        ["clusters", *_INDICES],
        [[size, *(row[name] for name in _INDICES)] for size, row in result["indices"].items()],
        "Indices (higher is better for evidence, PC and NPC; lower for the rest)",
    )


def _effect(cluster: dict[str, Any], name: str) -> list[object]:
    from tocsin.web.pictures.cox import Z_95

    value, error = cluster["coefficients"][name], cluster["standard_errors"][name]
    logs = (value + side * Z_95 * error for side in (0, -1, 1))
    ratios = [math.exp(log) if log < 700 else None for log in logs]
    return [name, value, error, *ratios, cluster["p_values"][name]]


def _print_statuses(counts: list[dict[str, int]]) -> None:
    """Statuses may name causes of failure, and so show what the clusters stand for."""
    from tocsin.cli.lifetimes import SHOWN_STATUSES

    totals = sum(map(Counter, counts), Counter[str]())
    if len(totals) > 2:
        click.echo()
        print_table(
            ["status", *(f"cluster {number}" for number in range(len(counts)))],
            [
                [status, *(count.get(status, 0) for count in counts)]
                for status, _ in totals.most_common(SHOWN_STATUSES)
            ],
            "Units by status",
        )

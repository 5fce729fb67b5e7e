"""The test for dense periods."""

from typing import Any

import numpy as np

from tocsin.web.blocks import AUTO_SCALE, Block, Cell, Times, chart, facts, series, table, text
from tocsin_models.arrays import Floats

_BOUND = {"mean_spacing": "Spacing", "threshold": "Threshold", "p_value": "p at most"}


def summary(result: dict[str, Any]) -> dict[str, Cell]:
    """A key's row among the others."""
    exact = result["exact_segments"]
    return {
        "p-value": min((each["adjusted_p_value"] for each in exact), default=1.0),
        "Clusters, exact": sum(each["significant"] for each in exact),
        "Clusters, by the bound": sum(each["significant"] for each in result["segments"]),
        "Events": result["events"],
    }


def report(result: dict[str, Any], events: Floats, times: Times) -> list[Block]:
    """The rate over time, with the segments and those of them that are clusters."""
    found = summary(result)
    return [
        text("In which periods are events unusually dense? The test of Dematteï and Molinari."),
        facts(
            ("Clusters", f"{found['Clusters, by the bound']}", "by the paper's bound"),
            (
                "Clusters",
                f"{found['Clusters, exact']}",
                f"by the exact test, at {result['alpha']:g}",
            ),
            ("Events", f"{result['events']:,}", times.period(result["start"], result["end"])),
            ("Mean rate", f"{result['rate']:,.4g}", f"per {times.unit}"),
        ),
        _rates(result, events, times),
        _segments(result, "segments", _BOUND, times)
        | {"title": "The paper's bound: a cluster's mean spacing is below the threshold"},
        _segments(result, "exact_segments", {"adjusted_p_value": "p"}, times)
        | {"title": "The exact test: located on a random half, and corrected over segments"},
    ]


def _rates(result: dict[str, Any], events: Floats, times: Times) -> Block:
    def moment(time: float | str) -> float:
        return times.place(time) / times.place(1.0)

    segments = result["segments"]
    bins = int(np.clip(result["events"] / 3, 20, 400))
    start, end = moment(result["start"]), moment(result["end"])
    edges, width = times.edges(start, end, bins, result["resolution"])
    breaks = np.array([start, *(moment(each["end"]) for each in segments)])
    due = np.append(0, np.cumsum(np.diff(breaks) * [each["rate"] for each in segments]))
    counts = np.histogram(events[(events >= start) & (events <= end)], edges)[0]
    return chart(
        f"Events per {times.span(width)}",
        times.axis(edges),
        [
            series("Events", counts, "bar", "bars"),
            series("At each segment's rate", np.diff(np.interp(edges, breaks, due)), 0),
        ],
        spans=[
            {"from": times.place(each["start"]), "to": times.place(each["end"])}
            | {"label": "Cluster, by the bound", "colour": "alarm-wash"}
            for each in segments
            if each["significant"]
        ],
        y=AUTO_SCALE,
        tall=True,
    )


def _segments(result: dict[str, Any], name: str, figures: dict[str, str], times: Times) -> Block:
    rows = [
        [
            each["significant"],
            *(times.show(each[edge]) for edge in ("start", "end")),
            *(each["events"], each["rate"], each["rate"] / result["rate"]),
            *(each[figure] for figure in figures),
        ]
        for each in sorted(result[name], key=lambda each: not each["significant"])
    ]
    columns = ["Cluster", "From", "To", "Events", f"Per {times.unit}", "Times the mean"]
    caption = "Clusters come first." + f" Times are in {times.zone}." * bool(times.zone)
    return table("", [*columns, *figures.values()], rows, caption)

"""What one part of a monitor adds to a total that is watched elsewhere."""

import numpy as np

from tocsin_models.online.records import COUNT, KEY, MOST, TOTAL
from tocsin_models.online.watch import Block, Watch

_REACH = 2.0  # standard deviations: low, because several keys' spikes add up

Tally = tuple[int, float | None] | tuple[int, float, float]


def tallies(block: Block, watch: Watch) -> list[Tally]:
    """The start and total of each bin, unless that total is 0. An unknown bin has None.

    With any measure but a count, it is the start, total and exposure of each bin that has rows.

    That total cannot ask which key explains its rise. So a key counts as usual while it or its
    group is in an incident, and its spike is capped unless this part's own total is in one.
    """
    bins, rows, in_incident = block.rows.bins, block.rows.rows, block.outcome.in_incident
    places = np.repeat(np.arange(len(bins)), np.diff(block.rows.bounds))
    is_total, counts = rows["slot"] == TOTAL, rows["count"]
    is_key = ~is_total & (rows["tier"] == KEY)
    if watch.rules.group_columns:
        cells = places * watch.slots + rows["slot"]
        parents = places[:, None] * watch.slots + np.maximum(
            watch.membership.parents[rows["slot"]], 0
        )
        of_groups = cells[in_incident & ~is_key & ~is_total]
        in_incident = in_incident | np.isin(parents, of_groups).any(axis=1)
    if watch.rules.keyed:
        together = np.zeros(len(bins), bool)
        together[places[is_total & in_incident]] = True
        reach = rows["high"] + 1 + _REACH * np.sqrt(rows["high"] * rows["dispersion"][:, 0])
        counts = np.where(together[places], counts, np.minimum(counts, reach))
        counts = np.where(in_incident, rows["expected"], counts) * is_key
    else:
        counts = counts * is_total
    totals, exposures = np.zeros((2, len(bins)))
    (np.maximum if watch.rules.measure == MOST else np.add).at(totals, places, counts)
    exposures[places[is_total]] = rows["exposure"][is_total]
    starts, known = bins["start"], exposures > 0
    if watch.rules.measure != COUNT:
        columns = starts[known], totals[known] / watch.series.unit, exposures[known]
        return list(zip(*(column.tolist() for column in columns), strict=True))
    # Once the total has begun, it has a row in each bin that is known.
    unknown = ~known & ((bins["length"] == 0) | (bins["number"] >= _first_bin(watch)))
    totals[known] /= exposures[known]
    return [
        (start, None if lost else total)
        for start, lost, total in zip(
            starts.tolist(), unknown.tolist(), totals.tolist(), strict=True
        )
        if total > 0 or lost
    ]


def _first_bin(watch: Watch) -> float:
    total = watch.forecast.series[TOTAL]
    return float(total["born"] if total["active_bins"] else np.inf)

"""What the sample of rows shows of an incident: its explanation, its area and its map."""

from typing import Any

import numpy as np
import pyarrow as pa

from tocsin.engine import places
from tocsin.engine.measures import significant
from tocsin.settings import VALUES, Settings
from tocsin_models.arrays import Floats
from tocsin_models.online.records import Record

_LENGTHS_BEFORE, _ROWS_BEFORE = 4, 1000  # the least that an incident's mix is compared with
_SEARCHED = 2.0  # times an area's radius
_MOST_CENTRES = 64
_LEAST_RADIUS_KM = 0.05
_MAP_SPAN, _MAP_CELLS, _MOST_DOTS = 5.0, 40, 500  # radii from the centre; across; events


def explanation(table: pa.Table, settings: Settings, state: Record) -> list[dict[str, Any]]:
    """The values that hold the excess of an incident whose series has these rows."""
    from tocsin_models import explanations

    onset, last, bins = int(state["onset"]), int(state["elevated"]), table["bin"].to_numpy()
    earlier = bins[bins < onset]
    if not len(earlier):
        return []
    first = min(onset - _LENGTHS_BEFORE * (last + 1 - onset), earlier[-_ROWS_BEFORE:][0])
    table = table.filter((bins >= first) & (bins <= last))
    bins, counts, exposures, rows, chances = (
        table[name].to_numpy() for name in ("bin", "count", "exposure", "rows", "chance")
    )
    is_value, is_count = settings.measure in VALUES, settings.measure == "count"
    # Poisson's variance, or for values one that is ample; and that of the sampling.
    variances = (counts**2 / rows if is_value else counts) / chances
    variances += (counts / chances) ** 2 * (1 - chances)
    exposures = exposures / chances
    weighted = explanations.Rows(
        bins >= onset, counts / chances, variances, None if is_count else exposures
    )
    observed = weighted.counts[weighted.during].sum()
    if is_value:
        expected = observed * state["expected"] / max(state["observed"], 1e-12)
    else:
        expected = max(observed - state["observed"] + state["expected"], 0.0)
    texts = [table[f"value{number}"].combine_chunks() for number in range(len(settings.explain))]
    codes = [each.dictionary_encode().indices.to_numpy().astype(np.int64) for each in texts]
    listed = []
    for found in explanations.explain(codes, weighted, expected):
        row = int(found.rows.argmax())
        unit = max(exposures[found.rows & weighted.during].sum(), 1) if is_value else 1
        listed.append(
            {
                "where": {settings.explain[at]: texts[at][row].as_py() for at in found.columns},
                "observed": significant(found.observed / unit)
                if is_value
                else round(found.observed),
                "expected": significant(found.expected / unit, 4 if is_value else 3),
                "share": round(found.share, 2),
            }
        )
    return listed


def area(table: pa.Table | None, circle: Floats, state: Record) -> dict[str, float]:
    """The circle near an area in which events most exceed their usual share, as Kulldorff's."""
    centre, radius = circle[:3], float(circle[3])
    if table is not None:
        points, weights, during = _located(table, state)
        scale = weights[during].sum() / max(weights[~during].sum(), 1)
        apart = np.linalg.norm(points - centre, axis=1)
        near = apart <= _SEARCHED * radius
        candidates = np.unique(points[during & (apart <= radius)][-_MOST_CENTRES:], axis=0)
        points, observed, usual = points[near], (weights * during)[near], (weights * ~during)[near]
        scans = [_scan(each, points, observed, usual * scale, scale) for each in candidates]
        if scans:
            _, inside = max(scans, key=lambda scan: scan[0])
            inside = inside[observed[inside] > 0]
            centre = np.average(points[inside], axis=0, weights=observed[inside])
            centre /= np.linalg.norm(centre)
            radius = float(np.linalg.norm(points[inside] - centre, axis=1).max())
    north, east = places.degrees(centre)
    radius_km = significant(max(radius * places.EARTH_KM, _LEAST_RADIUS_KM), 2)
    return {"lat": north, "lon": east, "radius_km": radius_km}


def _scan(
    centre: Floats, points: Floats, observed: Floats, usual: Floats, one_event: float
) -> tuple[float, Any]:
    """The highest likelihood ratio of a circle around a centre, and the rows inside it."""
    distances = np.linalg.norm(points - centre, axis=1)
    order = np.argsort(distances, kind="stable")
    seen, expected = np.cumsum(observed[order]), np.cumsum(usual[order]) + one_event + 1e-9
    ratios = seen * np.log(np.maximum(seen / expected, 1)) - np.maximum(seen - expected, 0)
    ends = np.append(np.diff(distances[order]) > 0, True) & (seen > 0)
    best = int(np.where(ends, ratios, -1).argmax())
    return float(ratios[best]), order[: best + 1]


def inside(table: pa.Table, circle: Floats) -> pa.Table:
    """The rows that lie in a circle."""
    points = places.vectors(table["latitude"].to_numpy(), table["longitude"].to_numpy())
    return table.filter(np.linalg.norm(points - circle[:3], axis=1) <= circle[3])


def map_of(table: pa.Table, where: dict[str, float], state: Record) -> dict[str, Any]:
    """What a map draws, in km east and north of the area's centre."""
    points, weights, during = _located(table, state)
    centre = places.vectors(np.array(where["lat"]), np.array(where["lon"]))
    east = places.vectors(np.array(0.0), np.array(where["lon"] + 90))
    flat = points @ np.column_stack([east, np.cross(centre, east)]) * places.EARTH_KM
    reach = significant(_MAP_SPAN * max(where["radius_km"], 4 * _LEAST_RADIUS_KM), 2)
    shown = (abs(flat).max(axis=1, initial=0) < reach) & (points @ centre > 0)
    edges = np.linspace(-reach, reach, _MAP_CELLS + 1)
    usual = shown & ~during
    density = np.histogramdd(flat[usual], [edges, edges], weights=weights[usual])[0]
    cells = np.argwhere(density > 0)
    shades = (density[density > 0] / (density.max() or 1)).round(3)
    return {
        **where,
        "reach_km": reach,
        "cells": _MAP_CELLS,
        "usual": [
            [*cell, shade] for cell, shade in zip(cells.tolist(), shades.tolist(), strict=True)
        ],
        "events": flat[shown & during][-_MOST_DOTS:].round(3).tolist(),
    }


def _located(table: pa.Table, state: Record) -> tuple[Floats, Floats, Any]:
    """Places up to the incident's end, their weights, and which fall in it."""
    bins, north, east, counts, chances = (
        table[name].to_numpy() for name in ("bin", "latitude", "longitude", "count", "chance")
    )
    kept = ~np.isnan(north) & (bins <= state["elevated"]) & (counts > 0)
    points = places.vectors(north[kept], east[kept])
    return points, (counts / chances)[kept], bins[kept] >= int(state["onset"])

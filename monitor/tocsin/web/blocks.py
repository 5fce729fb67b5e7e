"""The parts of a report or picture, as JSON that static/blocks.js draws.

A colour is a number, for the palette of clusters, or the name of a colour in style.css.
"""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import ArrayLike

from tocsin.units import DAY, SECOND, describe_span, to_datetime
from tocsin_models.arrays import Floats

Block = dict[str, Any]
Cell = str | float | bool | None

_TABLE_BYTES = 1_200_000
_SECONDS_A_DAY = DAY // SECOND
_ROUND_SECONDS = (1, 5, 15, 60, 300, 900, 3600, 3 * 3600, 6 * 3600)
_ROUND_DAYS = (1, 2, 7, 14, 28, 91, 364)

AUTO_SCALE = {"squeezed": "auto"}


def embedded(value: Any) -> str:
    """JSON that no text inside it can break out of, even within a script element."""
    return json.dumps(value, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")


def within(items: Iterable[Any], budget: int) -> list[Any]:
    """As many of the first items as fit into that many bytes."""
    kept = []
    for item in items:
        if (budget := budget - len(embedded(item)) - 1) < 0:
            break
        kept.append(item)
    return kept


def figures(values: ArrayLike) -> list[float | None]:
    """Numbers as `plain` gives them."""
    return [plain(value) for value in np.asarray(values, float).ravel().tolist()]


def plain(value: Any) -> Any:
    """A value for JSON: a fraction to six digits, and None for what is not finite."""
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, float):
        return value
    if not math.isfinite(value):
        return None
    return round(value) if value.is_integer() or abs(value) >= 1e6 else float(f"{value:.6g}")


def text(words: str) -> Block:
    """A paragraph."""
    return {"kind": "text", "text": words}


def facts(*rows: tuple[str, str, str]) -> Block:
    """Tiles, each with a label, a value and a remark."""
    return {"kind": "facts", "rows": rows}


def group(*blocks: Block) -> Block:
    """Side by side, where there is room."""
    return {"kind": "group", "blocks": blocks}


def section(title: str, *blocks: Block) -> Block:
    """One key's blocks, under its name."""
    return {"kind": "section", "title": title, "blocks": blocks}


def table(
    title: str, columns: Sequence[str], rows: Sequence[Sequence[object]], caption: str = ""
) -> Block:
    """Rows of plain values. A table that would swell the file is cut short, and says so."""
    kept = within(([plain(cell) for cell in row] for row in rows), _TABLE_BYTES)
    if len(kept) < len(rows):
        caption += f" These are the first {len(kept):,} of {len(rows):,} rows: --json gives all."
    return {"kind": "table", "title": title, "columns": columns, "rows": kept, "caption": caption}


def series(name: str, values: ArrayLike, colour: int | str, style: str = "line") -> Block:
    """One series of a chart: a "line", "dashed", "points" or "bars"."""
    return {"name": name, "values": figures(values), "colour": colour, "style": style}


def chart(title: str, x: Block, lines: Sequence[Block], **extras: Any) -> Block:
    """`x` has `values`, and a `label` or a `clock`. One value more than a series has makes edges.

    The extras are `caption`, `tall`, `band` {name, low, high}, `spans` [{from, to, label, colour}],
    `marks` [{at, label, colour}], `level` {at, label} and `y` {most, free, suffix, squeezed}.
    The axis is logarithmic above `squeezed`; with "auto", only if one peak dwarfs the rest.
    """
    return {"kind": "chart", "title": title, "x": x, "series": lines, **extras}


def numeric_axis(values: ArrayLike, label: str) -> Block:
    """The x of a chart, for plain numbers."""
    return {"values": np.asarray(values, float).tolist(), "label": label}


@dataclass(frozen=True)
class Times:
    """Shows a model's times: days since 1970 in a `zone`, or without one plain numbers."""

    zone: str | None = None
    name: str | None = None
    """What to call the zone, if not by its own name."""

    @property
    def unit(self) -> str:
        """What rates are per."""
        return "day" if self.zone else "unit of time"

    def axis(self, values: ArrayLike) -> Block:
        """The x of a chart."""
        if not self.zone:
            return numeric_axis(values, "time")
        stamps = np.round(np.asarray(values, float) * _SECONDS_A_DAY, 3)
        step = round(float(np.median(np.diff(stamps)))) if len(stamps) > 1 else 60
        precision = step if step % 60 == 0 or step < 600 else 60
        clock = {"zone": self.zone, "name": self.name, "precision": precision}
        return {"values": stamps.tolist(), "clock": clock}

    def place(self, time: float | str) -> float:
        """Where a time, or a stamp of a result, lies on that axis."""
        if isinstance(time, str):
            return datetime.fromisoformat(time).timestamp()
        return float(time) * (_SECONDS_A_DAY if self.zone else 1)

    def show(self, time: float | str) -> str:
        """The same for a reader."""
        if not self.zone:
            return f"{time:.10g}" if abs(float(time)) >= 1e6 else f"{time:.6g}"
        moment = to_datetime(round(self.place(time)) * SECOND).astimezone(ZoneInfo(self.zone))
        return moment.replace(tzinfo=None).isoformat(" ").removesuffix(" 00:00:00")

    def span(self, length: float) -> str:
        """A length of time for a sentence."""
        return describe_span(length * DAY) if self.zone else f"{length:.4g} units of time"

    def period(self, start: float | str, end: float | str) -> str:
        """From when to when."""
        first, last = self.show(start), self.show(end)
        if not self.zone:
            return f"{first} to {last}"
        days = (self.place(end) - self.place(start)) / _SECONDS_A_DAY
        return f"{first[:10]} to {last[:10]}" if days > 7 else f"{first} to {last}"

    def edges(self, start: float, end: float, bins: int, step: float = 0.0) -> tuple[Floats, float]:
        """At most about that many bins of a round width, a multiple of `step`; and the width."""
        least = max((end - start) / bins, step) or 1.0
        widths = [digit * 10.0 ** math.floor(math.log10(least)) for digit in (1, 2, 5, 10)]
        if self.zone and least <= _ROUND_DAYS[-1]:
            widths = [*(each / _SECONDS_A_DAY for each in _ROUND_SECONDS), *_ROUND_DAYS]
        width = next(each for each in widths if each >= least * (1 - 1e-9))
        width = step * math.ceil(width / step - 1e-6) if width < 20 * step else width
        first = math.floor(start / width + 1e-9)
        return np.arange(first, max(math.floor(end / width), first) + 2, dtype=float) * width, width

    def lags(self, values: Floats, label: str = "after the event") -> tuple[Block, str, float]:
        """The x of a chart for lengths of time; its unit; and how many of it make one of ours."""
        unit, scale = self.unit, 1.0
        if self.zone:
            units = (("day", 1.0), ("hour", 24.0), ("minute", 1440.0), ("second", 86400.0))
            unit, scale = next((at for at in units if values[-1] * at[1] >= 3), units[-1])
        name = f"{unit}s" if self.zone else "time"
        return numeric_axis(values * scale, f"{name} {label}"), unit, scale

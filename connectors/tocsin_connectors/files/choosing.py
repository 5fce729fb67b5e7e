"""Choosing the time column when the user names none."""

from itertools import takewhile

import pyarrow as pa
import pyarrow.compute as pc

from tocsin_connectors.cells import as_numbers, as_text, flags, is_missing
from tocsin_connectors.decode.names import fold_name
from tocsin_connectors.errors import InputError
from tocsin_connectors.files.header import TIME_WORD
from tocsin_connectors.files.source import Source
from tocsin_connectors.stamps import StampRules, parse_stamps
from tocsin_connectors.stamps.parse import TIME_PARTS
from tocsin_connectors.stamps.years import YearSurvey

_USUAL_NAMES = ("time", "timestamp", "@timestamp", "ts", "datetime", "event time", "date", "t")
_CLOCK = r"(?i)^\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([ap]\.?m\.?)?\s*(z|[+-]\d\d:?\d\d)?$"
_SAMPLE_SIZE = 200


def choose_time(
    source: Source, rules: StampRules, unless: str | None = None
) -> tuple[tuple[str, ...], list[str]]:
    """The likeliest time columns, and the other columns that hold times."""
    names = [name for name in source.names[:500] if fold_name(name) != fold_name(unless or "\0")]
    rows = next((rows for rows in source.read(names) if rows.size), None)
    if rows is None:
        raise InputError(f"{source.label} has no readable rows below its header")
    step = 1 + rows.size // _SAMPLE_SIZE
    samples = {name: as_text(cells[::step]) for name, cells in rows.cells.items()}
    samples = {name: text.filter(~is_missing(text)) for name, text in samples.items()}
    fullest = max(map(len, samples.values()))
    dated = [name for name in names if _holds_times(name, samples[name], rules)]
    dated.sort(key=lambda name: (len(samples[name]) < 0.9 * fullest, _rank(name)))
    if dated:
        return (dated[0], *_clock_beside(dated[0], samples)), dated[1:]
    by_name = {fold_name(name): name for name in names}
    if {"year", "month"} <= by_name.keys():
        return _parts_among(names, TIME_PARTS), []
    for scheme in ("mmwr", "epi", "cdc"):
        if {f"{scheme} year", f"{scheme} week"} <= by_name.keys():
            return (by_name[f"{scheme} year"], by_name[f"{scheme} week"]), []
    for usual in (*_USUAL_NAMES, "week", "year"):
        if usual in by_name:
            weekly = usual == "week" and "year" in by_name
            if weekly and as_numbers(samples[by_name[usual]]).max(initial=0) <= 53:
                return (by_name["year"], by_name[usual]), []
            return (by_name[usual],), []
    if len(names) == 1:
        return (names[0],), []
    raise InputError(
        f"no column of {source.label} clearly holds times: give --time with one of "
        + ", ".join(name[:60] for name in names[:30])
    )


def _rank(name: str) -> int:
    folded = fold_name(name)
    return _USUAL_NAMES.index(folded) if folded in _USUAL_NAMES else len(_USUAL_NAMES)


def _holds_times(name: str, text: pa.Array, rules: StampRules) -> bool:
    if not len(text):
        return False
    # Any large id could pass for an epoch, so numbers need a name that speaks of time.
    numeric = flags(pc.match_substring_regex(text, r"^[-+]?\d+([.,]\d*)?$")).mean() > 0.5
    if numeric and not TIME_WORD.search(fold_name(name)):
        return False
    day_first, month_first = (
        parse_stamps(text, rules._replace(order=at), YearSurvey()) for at in ("dmy", "mdy")
    )
    return bool((day_first.readable | month_first.readable).mean() >= 0.8)


def _clock_beside(date: str, samples: dict[str, pa.Array]) -> tuple[str, ...]:
    """The column with the time of day, if the dates have none."""
    if flags(pc.match_substring_regex(samples[date], r"[1-9]0?:|:0?[1-9]|^\d{9}")).any():
        midnight = pc.match_substring_regex(samples[date], "(?i)12:00(:00)? ?am$")
        if not flags(midnight).all():
            return ()
    names = list(samples)
    for name in sorted(names, key=lambda name: abs(names.index(name) - names.index(date) - 0.25)):
        clocks = flags(pc.match_substring_regex(samples[name], _CLOCK))
        if len(clocks) and clocks.mean() >= 0.8:
            return (name,)
    return _parts_among(names, TIME_PARTS[3:])


def _parts_among(names: list[str], parts: tuple[str, ...]) -> tuple[str, ...]:
    """The columns named like these parts of a time, up to the first that is lacking."""
    by_name = {fold_name(name): name for name in names}
    return tuple(by_name[part] for part in takewhile(by_name.__contains__, parts))

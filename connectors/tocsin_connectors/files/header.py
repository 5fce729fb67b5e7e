"""Finding the delimiter and the header among the first rows of a table."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from tocsin_connectors.decode.names import fold_name

HEAD_ROWS = 200
TIME_WORD = re.compile(r"time|date|epoch|created|\b(?:ts|at|t)$|\bts [mun]?s$")

_DELIMITERS = ",\t;|"
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?")
_STAMP = re.compile(
    r"(?:\w{3,9},? ){0,2}\d{1,4}[-/.: ,]+\w{1,9}[-/.: ,]+\d{1,4}(?:[\WT].*)?|\d{8,}"
)


class Header(NamedTuple):
    """Where a table starts, and what its columns are called."""

    names: list[str]
    """Empty text for a column without a name."""
    rows_above_data: int
    wanted_names: int
    fit: tuple[float, ...]
    """Larger is likelier, among the readings of one file."""


class Dialect(NamedTuple):
    """How a delimited file is laid out."""

    delimiter: str
    names: list[str]
    lines_above_data: int


def find_header(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> Header | None:
    """The header among rows that may start with a title. None if all rows are empty.

    It is the row with most of the wanted names. Failing that, it is the fullest row above the
    first that holds a number or a date. A table that starts with data has nameless columns.
    """
    filled = {place: [cell.strip() for cell in row] for place, row in enumerate(rows)}
    filled = {place: row for place, row in filled.items() if any(row)}
    if not filled:
        return None
    place = _header_by_content(filled)
    place = _header_with_numbers(filled) if place is None else place
    folded = set(map(fold_name, wanted))
    # A wanted name may also be a value, so rows of data are not asked.
    known = {
        at: len(folded & {fold_name(cell[:200]) for cell in row if not cell.isdecimal()})
        for at, row in filled.items()
        if at <= (min(filled) if place is None else place) or not any(map(_is_value, row))
    }
    if any(known.values()):
        place = max(known, key=lambda at: (known[at], _fullness(filled[at]), -at))
    first = min(filled) - 1 if place is None else place
    widths = Counter(len(row) for at, row in filled.items() if at > first)
    usual = max(widths, key=lambda width: widths[width], default=0)
    names = [] if place is None else [" ".join(cell.split()) for cell in filled[place]]
    fitting = sum(_fits(row, len(names) or usual) for at, row in filled.items() if at > first)
    agreement = fitting / widths.total() if widths else 1.0
    if place is None or not any(cell for row in filled.values() for cell in row[len(names) :]):
        names += [""] * (usual - len(names))
    fit = (max(known.values()), place is not None and agreement > 0.5, len(names) > 1, agreement)
    return Header(names, first + 1, fit[0], (*fit, len(names)))


def _fullness(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _fits(row: Sequence[str], width: int) -> bool:
    return len(row) >= width - 1 and len(row) >= min(width, 2) and not any(row[width:])


def _is_stamp(cell: str) -> bool:
    return bool(_STAMP.fullmatch(cell[:80]))


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell[:80])) or _is_stamp(cell)


def _header_by_content(rows: dict[int, list[str]]) -> int | None:
    lower_half = list(rows.values())[len(rows) // 2 :]
    usual = sorted(map(_fullness, lower_half))[len(lower_half) // 2]
    full = {place: row for place, row in rows.items() if 2 * _fullness(row) > usual}
    candidates: list[int] = []
    for place, row in full.items():
        if not any(map(_is_value, row)):
            candidates.append(place)
        elif _is_value(row[0]) or any(_fullness(rows[at]) >= usual for at in candidates):
            break
    else:
        return max(candidates, key=lambda at: _fullness(rows[at]), default=None)
    if candidates:
        # Of two rows of words, the upper may be a title, or the lower may give units.
        return max(candidates, key=lambda at: (_fullness(rows[at]), _names_a_time(rows[at]), at))
    return None


def _header_with_numbers(rows: dict[int, list[str]]) -> int | None:
    """A first row such as "time,2023,2024", above rows that have stamps."""
    place, first = next(iter(rows.items()))
    dated = any(map(_is_stamp, rows[max(rows)])) and not any(map(_is_stamp, first))
    return place if dated and _fullness(first) >= _fullness(rows[max(rows)]) else None


def _names_a_time(row: list[str]) -> bool:
    return any(TIME_WORD.search(fold_name(cell[:200])) for cell in row)


def find_dialect(head: bytes, wanted: Sequence[str]) -> Dialect | None:
    """The layout that best fits the first lines of a file. None if they are all empty."""
    lines = head.decode(errors="replace").split("\n", 5 * HEAD_ROWS)[:-1]
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")) if lines else None
    if declared:
        lines[0] = ""
    best: tuple[Header, Dialect] | None = None
    for delimiter in declared[1] if declared and declared[1].isascii() else _DELIMITERS:
        rows, ends = _first_rows(lines, delimiter)
        header = find_header(rows, wanted)
        if header and (best is None or header.fit > best[0].fit):
            best = header, Dialect(delimiter, header.names, ends[header.rows_above_data])
    return None if best is None else best[1]


def continues(known: Dialect, found: Dialect, head: bytes) -> bool:
    """Whether these lines have no header of their own, and fit the known one."""
    if not set(map(fold_name, filter(None, found.names))).isdisjoint(map(fold_name, known.names)):
        return False
    lines = head.decode(errors="replace").split("\n", HEAD_ROWS)[:-1]
    rows = [row for row in _first_rows(lines, known.delimiter)[0] if any(row)]
    fitting = sum(_fits(row, len(known.names)) and any(map(_is_value, row)) for row in rows)
    return fitting > 0 and (fitting == len(rows) or not any(found.names))


def _first_rows(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """Rows, and how many lines lie above each of them and above the end."""
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows: list[list[str]] = []
    ends = [0]
    while len(rows) < HEAD_ROWS and ends[-1] < len(lines):
        try:
            rows.append(next(reader))
        except csv.Error:
            rows.append([])
        ends.append(reader.line_num)
    return rows, ends

"""Yearly shape: three harmonics beside a trend, fitted to the log of the monthly rates."""

import math

import numpy as np

from tocsin_models.arrays import Floats
from tocsin_models.jit import piece
from tocsin_models.online.records import TOTAL, Fields, Record, Records

MONTHS = 60
_HARMONICS = 3
_LEAST_MONTHS = 15
_FADE_DAYS = 30.0  # a new fit takes over gradually, so that the expected rate never jumps

KEY_FIELDS: Fields = [
    ("month_count", "f8"),
    ("month_exposure", "f8"),
    ("year_fit", "f4", (2 * _HARMONICS,)),
    ("year_waves", "f4", (2 * _HARMONICS,)),  # the coefficients in force
    ("year_factor", "f4"),
    ("has_year", "?"),
]


@piece
def advance(key: Record, span: Record, days: float) -> None:
    """Bring the key's factor up to this bin, that many days after the last call."""
    logarithm = 0.0
    if key.has_year:
        for wave in range(2 * _HARMONICS):
            fade = min(days / _FADE_DAYS, 1.0)
            key.year_waves[wave] += (key.year_fit[wave] - key.year_waves[wave]) * fade
            angle = (wave // 2 + 1) * span.year_phase - (wave % 2) * math.pi / 2
            logarithm += key.year_waves[wave] * math.cos(angle)
    key.year_factor = math.exp(logarithm)


def end_month(keys: Records, history: Records, month: int, bins_per_month: float) -> None:
    """Add the month that has ended (twelfths of a year since 1970) to `history`, and refit."""
    seen = keys["month_exposure"] > 0.4 * bins_per_month
    history[:, :-1] = history[:, 1:]
    history[:, -1] = np.nan
    history[seen, -1] = np.log((keys["month_count"][seen] + 0.5) / keys["month_exposure"][seen])
    keys["month_count"] = keys["month_exposure"] = 0
    ready = np.flatnonzero(np.isfinite(history).sum(axis=1) >= _LEAST_MONTHS)
    if not len(ready):
        return
    months = np.arange(month - MONTHS + 1, month + 1) + 0.5
    angles = np.outer(2 * np.pi * months / 12, np.arange(1, _HARMONICS + 1))
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(MONTHS, -1)
    design = np.column_stack([np.ones(MONTHS), np.linspace(-1, 1, MONTHS), waves])
    if ready[0] == TOTAL:
        keys["year_fit"][TOTAL] = _fit(history[:1].astype(np.float64), design)[0]
    for slots in np.array_split(ready[ready != TOTAL], len(ready) // 4096 + 1):
        keys["year_fit"][slots] = _fit(history[slots] - waves @ keys["year_fit"][TOTAL], design)
    keys["has_year"][ready] |= keys["year_fit"][ready].any(axis=1)


def _fit(logs: Floats, design: Floats) -> Floats:
    """Each row's harmonics, with outlying months damped and doubtful harmonics shrunk."""
    seen = np.isfinite(logs)
    logs, weights = np.where(seen, logs, 0), seen.astype(np.float64)
    size = design.shape[1]
    products = (design[:, :, None] * design[:, None, :]).reshape(MONTHS, -1)
    for _ in range(3):
        inverse = np.linalg.inv((weights @ products).reshape(-1, size, size) + 1e-6 * np.eye(size))
        solved = np.einsum("kij,kj->ki", inverse, (weights * logs) @ design)
        residuals = logs - solved @ design.T
        variance = (weights * residuals**2).sum(axis=1) / (seen.sum(axis=1) - size) + 1e-9
        weights = seen * np.minimum(1, 1.5 * np.sqrt(variance)[:, None] / (abs(residuals) + 1e-9))
    errors = variance[:, None] * np.diagonal(inverse, axis1=1, axis2=2)[:, 2:]
    wald = (solved[:, 2:] ** 2 / errors).reshape(-1, _HARMONICS, 2).sum(axis=2)
    kept = np.maximum(1 - 6 / np.maximum(wald, 1e-9), 0)
    return np.asarray(solved[:, 2:] * np.repeat(kept, 2, axis=1))

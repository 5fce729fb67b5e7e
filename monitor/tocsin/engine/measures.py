"""What is watched, and how it is put into words: a count, a share, a rate or a value."""

import numpy as np

from tocsin.settings import VALUES, Settings
from tocsin_connectors.batch import EventBatch
from tocsin_models.online import records

KINDS = {
    "count": records.COUNT,
    **dict.fromkeys(("exposure", "share", "counter"), records.RATIO),
    **dict(zip(VALUES, (records.MEAN, records.SUM, records.MOST), strict=True)),
}
_WORDS = {"mean": "a mean of", "sum": "a sum a bin of", "max": "a peak a bin of"}


def telling(batch: EventBatch, settings: Settings) -> EventBatch:
    """The rows that say more than their absence would."""
    if settings.measure == "count":
        kept = np.ones(1, bool) if batch.count is None else batch.count != 0
    else:
        amounts = batch.count if batch.value is None else batch.value
        kept = np.asarray(amounts) >= 0
        kept &= True if batch.exposure is None else batch.exposure > 0
    return batch if kept.all() else batch.take(kept)


def significant(value: float, digits: int = 4) -> float:
    """Rounded to so many digits."""
    return float(f"{value:.{digits}g}")


def comparison(measure: str, observed: float, expected: float, exposure: float, span: str) -> str:
    """What was seen, beside what is usual."""
    if measure in VALUES:
        seen, usual = _apart(observed, expected)
        return f"{_WORDS[measure]} {seen} over {span} where {usual} is usual"
    if measure in ("share", "exposure") and exposure > 0:
        seen, usual = _apart(100 * observed / exposure, 100 * expected / exposure)
        return f"{seen}% of {_number(exposure, 3)} in {span}, where {usual}% is usual"
    events = {0: "no events", 1: "1 event"}.get(int(observed), f"{observed:,} events")
    usual = f"{expected:,.0f}" if expected >= 2 else f"{expected:g}"
    return f"{events} in {span} where {usual} {'is' if usual == '1' else 'are'} usual"


def _apart(first: float, second: float) -> tuple[str, str]:
    """Both with as few digits as tell them apart."""
    digits = next((at for at in (2, 3) if _number(first, at) != _number(second, at)), 4)
    return _number(first, digits), _number(second, digits)


def _number(value: float, digits: int) -> str:
    if value >= 10 ** (digits - 1):
        return f"{value:,.0f}"
    return np.format_float_positional(significant(value, digits), trim="-")

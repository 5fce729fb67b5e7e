"""Tells a stray stamp from a real jump in time, by a vote of the events that follow it."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tocsin.units import DAY, HOUR
from tocsin_models.jit import kernel

NEVER = -(2**62)
"""Earlier than any stamp, with room left for arithmetic."""
FOREVER = -NEVER

_VOTES = 3
# Steps of so many mean spacings are trusted at once, or once nobody is left to vote.
_USUAL_SPACINGS = 10
_PLAUSIBLE_SPACINGS = 50
_YEAR = 365 * DAY


class Verdict(IntEnum):
    """What becomes of a row."""

    ACCEPTED = 0
    LATE = 1
    FUTURE = 2


class Patience(IntEnum):
    """What to do about a leap that too few events have followed."""

    WAIT = 0
    IDLE = 1
    """None are on their way: decide if that is safe."""
    LAST = 2
    """None will ever come: decide."""


class Rules(NamedTuple):
    """Spans and instants in microseconds."""

    lateness: int
    bin_width: int
    vouched: int
    """Time is known to have come this far."""
    plausible: int
    """A leap up to here stands if nothing contradicts it."""
    patience: int


@kernel
def follow_time(
    time: NDArray[np.int64], verdicts: NDArray[np.int8], clock: NDArray[np.int64], rules: Rules
) -> NDArray[np.int64]:
    """The partition's time before each row, up to the first row that cannot be judged yet.

    Marks strays in `verdicts`, ignores rows already marked there, and updates `clock`: the newest
    trusted stamp, the first one, and their number.
    """
    before = np.empty(len(time), np.int64)
    for row in range(len(time)):
        before[row] = clock[0]
        if verdicts[row] != Verdict.ACCEPTED.value:
            continue
        stamp = time[row]
        reached = max(clock[0], rules.vouched)
        if stamp - reached > rules.lateness:
            spacing = (clock[0] - clock[1]) / (clock[2] - 1) if clock[2] > 1 else 0.0
            usual = max(
                rules.lateness, min(_USUAL_SPACINGS * spacing, rules.bin_width + rules.lateness)
            )
            if stamp - reached > usual:
                agree, disagree, behind, beyond = _vote(time, verdicts, row, stamp - int(usual))
                if max(agree, disagree) < _VOTES and rules.patience == Patience.WAIT.value:
                    return before[:row]
                if disagree and agree < _VOTES:
                    # A little early is no reason to drop an event, only not to follow it.
                    if stamp - max(reached, behind) > HOUR + rules.lateness:
                        verdicts[row] = Verdict.FUTURE.value
                    continue
                believable = (
                    stamp <= rules.plausible or stamp - reached <= _PLAUSIBLE_SPACINGS * spacing
                )
                if agree < _VOTES and not believable:
                    if rules.patience == Patience.IDLE.value:
                        return before[:row]
                    if not agree:
                        verdicts[row] = Verdict.FUTURE.value
                        continue
                # An unset clock's 1970, as the very first stamp, would start time decades early.
                ancient = beyond - stamp > max(_YEAR, 1000 * rules.bin_width)
                if clock[2] == 0 and agree == _VOTES and ancient:
                    verdicts[row] = Verdict.LATE.value
                    continue
        if clock[2] == 0:
            clock[1] = stamp
        clock[0] = max(clock[0], stamp)
        clock[2] += 1
    return before


@kernel
def _vote(
    time: NDArray[np.int64], verdicts: NDArray[np.int8], row: int, bar: int
) -> tuple[int, int, int, int]:
    """Rows after `row` that reach `bar`, those that do not, and the stamp nearest it of each."""
    agree = disagree = 0
    behind, beyond = NEVER, FOREVER
    for later in range(row + 1, len(time)):
        if verdicts[later] != Verdict.ACCEPTED.value:
            continue
        if time[later] >= bar:
            agree += 1
            beyond = min(beyond, time[later])
        else:
            disagree += 1
            behind = max(behind, time[later])
        if max(agree, disagree) == _VOTES:
            break
    return agree, disagree, behind, beyond

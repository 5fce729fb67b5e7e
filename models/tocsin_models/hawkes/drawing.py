"""Compiled simulation in order of time: each event's children wait in a heap for their turn.

Their Poisson numbers come from an exponential credit that each event's mean draws down, with a
child whenever it runs out. So an event costs neither an exp nor a log.
"""

from typing import NamedTuple

import numpy as np

from tocsin_models.arrays import Floats, Ints
from tocsin_models.jit import kernel, piece

NO_ROOM = -1


class Background(NamedTuple):
    """Its integrated rate is counted from `origin`, where a period begins."""

    origin: float
    width: float  # of a slot
    integrals: Floats  # up to each slot's start, and over the whole period
    before_start: float  # the integral up to the window's start
    type_shares: Floats  # [slot, type], cumulative


class Families(NamedTuple):
    """A link is a target and a kernel. The last source stands for all events before the start."""

    fertility: Floats  # [source, choice of mark]: the mean number of children
    link_shares: Floats  # [source, link], cumulative
    targets: Ints  # [link]
    delays: Floats  # [link]: means


class Paths(NamedTuple):
    """Room for the events of all paths, one after the other."""

    times: Floats
    types: Ints  # zeroed, and left alone if there is only one
    choices: Ints  # of mark; likewise
    stops: Ints  # [path]


@piece
def _pick(shares: Floats, row: int, uniform: float) -> int:
    place = 0
    for column in range(shares.shape[1] - 1):
        place += shares[row, column] <= uniform
    return place


@kernel
def _locate(background: Background, integral: float) -> tuple[float, int]:
    """The time at which the integrated rate gets there, and its slot."""
    origin, width, integrals = background.origin, background.width, background.integrals
    periods, within = divmod(integral, integrals[-1])
    slot = min(int(np.searchsorted(integrals, within, side="right")), len(integrals) - 1) - 1
    share = (within - integrals[slot]) / (integrals[slot + 1] - integrals[slot])
    return origin + (periods * (len(integrals) - 1) + slot + share) * width, slot


@piece
def _push(times: Floats, types: Ints, size: int, time: float, kind: int) -> None:
    place = size
    while place > 0:
        parent = (place - 1) >> 1
        if times[parent] <= time:
            break
        times[place], types[place], place = times[parent], types[parent], parent
    times[place], types[place] = time, kind


@piece
def _drop_first(times: Floats, types: Ints, size: int) -> None:
    """`size` is what is left."""
    time, kind, place = times[size], types[size], 0
    times[size] = np.inf
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += times[child + 1] < times[child]
        if times[child] >= time:
            break
        times[place], types[place], place = times[child], types[child], child
    if size > 0:
        times[place], types[place] = time, kind


@kernel
def draw(
    window: tuple[float, float],
    background: Background,
    families: Families,
    rng: np.random.Generator,
    paths: Paths,
) -> int:
    """Fill `paths`. Returns the number of events, or NO_ROOM."""
    (start, end), (times, types, choices, stops) = window, paths
    fertility, link_shares, targets, delays = families
    type_shares, seasonal = background.type_shares, len(background.integrals) > 2
    typed, mean_gap = type_shares.shape[1] > 1, background.width / background.integrals[-1]
    due, due_types = np.empty(len(times) + 1), np.empty(len(times) + 1, np.int64)
    room, count, credit, due[0] = len(times), 0, rng.standard_exponential(), np.inf
    for path in range(len(stops)):
        now, kind, choice, waiting = start, len(fertility) - 1, 0, 0
        integral, outside, slot, needs_outside = background.before_start, start, 0, True
        while True:
            credit -= fertility[kind, choice]
            while credit < 0 and room >= 0:
                link = _pick(link_shares, kind, rng.random()) if len(delays) > 1 else 0
                time = now + delays[link] * rng.standard_exponential()
                if time <= end:
                    _push(due, due_types, waiting, time, targets[link])
                    waiting += 1
                credit, room = credit + rng.standard_exponential(), room - 1
            if needs_outside:
                integral += rng.standard_exponential()
                outside = background.origin + integral * mean_gap
                if seasonal and mean_gap < np.inf:
                    outside, slot = _locate(background, integral)
                room -= 1
            if room < 0:
                return NO_ROOM
            needs_outside = outside < due[0]
            if needs_outside:
                now, kind = outside, _pick(type_shares, slot, rng.random()) if typed else 0
            else:
                now, kind = due[0], due_types[0]
            if not now <= end:
                break
            if not needs_outside:
                waiting -= 1
                _drop_first(due, due_types, waiting)
            if fertility.shape[1] > 1:
                choices[count] = choice = int(rng.random() * fertility.shape[1])
            if typed:
                types[count] = kind
            times[count], count = now, count + 1
        stops[path] = count
    return count

"""Exponentials and logarithms of lanes, and floats kept in 16 bits."""

import math

import numpy as np

from tocsin_models.jit import piece
from tocsin_models.online.lanes import Lanes, astype, filled, maximum, minimum, view, where

_LOG_TWO = math.log(2)
_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest whole number in the lowest bits
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(11, -1, -1))
_LOG_SERIES = tuple(2 / power for power in range(15, 0, -2))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))

SHORT_PRECISION = 2.0**-11
_DROPPED_BITS = 13
_LEAST_SHORT_BITS = int(np.float32(2.0**-24).view(np.int32))


@piece
def _series(coefficients: tuple[float, ...], values: Lanes) -> Lanes:
    """A polynomial, highest power first. Odd and even powers are summed side by side."""
    squares = values * values
    odd, even = filled(values, coefficients[0]), filled(values, coefficients[1])
    for index in range(2, len(coefficients), 2):
        odd, even = odd * squares + coefficients[index], even * squares + coefficients[index + 1]
    return odd * values + even


@piece
def exp(values: Lanes) -> Lanes:
    """Of doubles up to 700, to 12 digits. Those under -700 count as -700."""
    values = maximum(values, -700.0)
    rounded = values * (1 / _LOG_TWO) + _ROUNDER
    power_of_two = view(view(rounded, np.int64) + 1023 << 52, np.float64)
    return power_of_two * _series(_EXP_SERIES, values - (rounded - _ROUNDER) * _LOG_TWO)


@piece
def log(values: Lanes) -> Lanes:
    """Of positive doubles, to 12 digits."""
    pattern = view(values, np.int64)
    twos = pattern - _ROOT_HALF_BITS >> 52
    near_one = view(pattern - (twos << 52), np.float64)
    odd = (near_one - 1) / (near_one + 1)
    return astype(twos, np.float64) * _LOG_TWO + odd * _series(_LOG_SERIES, odd * odd)


@piece
def shorten(values: Lanes) -> Lanes:
    """Codes for numbers from 2**-24 to 2**40, within `SHORT_PRECISION` of each. Less is 0."""
    pattern = view(astype(values, np.float32), np.int32)
    codes = pattern - _LEAST_SHORT_BITS + (1 << _DROPPED_BITS - 1) >> _DROPPED_BITS
    return astype(minimum(maximum(codes, 0), 0xFFFF), np.uint16)


@piece
def lengthen(codes: Lanes) -> Lanes:
    """The numbers that `shorten` gave these codes."""
    wide = astype(codes, np.int32)
    pattern = astype((wide << _DROPPED_BITS) + _LEAST_SHORT_BITS, np.int32)
    return where(wide > 0, view(pattern, np.float32), np.float32(0))

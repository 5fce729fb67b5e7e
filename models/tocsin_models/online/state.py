"""The whole state of a key, and the state that keys share."""

from tocsin_models.online import alarms, calibration, detectors, habits, points, shares, spacings
from tocsin_models.online.baseline import dispersion, level, lumps, minutes, steps, tide, week, year
from tocsin_models.online.records import layout

_OWNERS = (
    *(steps, level, dispersion, week, lumps, minutes, year, tide),
    *(points, spacings, detectors, calibration, habits, alarms, shares),
)

KEY = layout([field for owner in _OWNERS for field in getattr(owner, "KEY_FIELDS", [])])
SHARED = layout([field for owner in _OWNERS for field in getattr(owner, "SHARED_FIELDS", [])])

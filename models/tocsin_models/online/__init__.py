"""Online detection for a fleet of keys: baseline, detectors, calibration and alarms.

State is two kinds of numpy record: one for each key, and one that all keys share. Each module
declares the fields that it owns (`KEY_FIELDS`, `SHARED_FIELDS`) and `state` joins them. Work for
each bin is compiled (`loop`); work that can wait is plain numpy, in each module's `review`.
Time is counted in bins, and rates are events per bin.
"""

from tocsin_models.online import lowering  # noqa: F401

from datetime import date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

from tocsin_models.errors import DataError
from tocsin_models.times import as_times


@pytest.mark.parametrize(
    "values",
    [
        [31],
        [date(1970, 2, 1)],
        [datetime(1970, 2, 1, 2, tzinfo=timezone(timedelta(hours=2)))],
        np.array(["1970-02"], "M8[M]"),
        np.array(["1970-02-01"], "M8[ns]"),
        pd.to_timedelta([744], unit="h"),
    ],
)
def test_dates_and_spans_count_in_days(values):
    assert as_times(values).tolist() == [31]


@pytest.mark.parametrize("values", [np.array(["NaT"], "M8[s]"), [date(1970, 2, 1), None]])
def test_a_missing_date_is_refused(values):
    with pytest.raises(DataError, match="missing"):
        as_times(values)

"""The second stage: what each series usually does in a bin, and how widely it varies.

    expected = level x the peers' forecast x a factor from each of the series' own rhythms

Every factor is the mean of a gamma distribution. Its precision grows with the events behind it,
and what is still unsure about one factor is noise to the others.

Which series has which clock:

- Hour of the day, day of the week: every series with half an event a day.
- Hour of the week: the total, the pool, and keys that have left it.
- Each bin of the day, down to a minute: the same, but keys only while their counts stay rough.
- Time of year, in 40 parts: the same as the hour of the week, and keys in daily or longer bins.
- Any period, up to 10,080 bins: a series whose peaks have come at that period three or more times
  running.
- Day of the month, from either end, by days or working days: the same.
- Holidays and named spans: every series with half an event a day, if they are given.

Dispersion is variance over mean. It is learned from the forecast's errors, summed over 1, 4, 16,
64, 256 and 1,024 bins, with help from keys of like rate. It is widened where the forecast is
unsure, as on a series' first weekend.
"""

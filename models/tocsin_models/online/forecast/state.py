"""The forecast stage's state. Its modules share these records; no other stage writes them."""

from tocsin_models.online.records import GROUP, SCALES, layout

# A series' rhythms, by position. The last two follow whatever clock its peaks have shown.
BY_BIN, BY_HOUR, BY_WEEKDAY, BY_WEEK_HOUR, BY_SEASON, FOUND = range(6)
RHYTHMS = FOUND + 2
BY_OCCASION = RHYTHMS - 1  # where a monitor has holidays or a calendar
PEAKS = 6
BUCKETS = 31  # of keys. A median over them ignores whatever fewer than half of them do.

# Traits are the numbers that a series estimates with help from its peers: for each scale, the
# ratio of its dispersion to the one below; the same for the short-term forecast; and the gains.
SHORT_DISPERSION = SCALES
MEDIUM_GAIN, SHORT_GAIN, RHYTHM_GAINS = SCALES + 1, SCALES + 2, SCALES + 3
TRAITS = RHYTHM_GAINS + FOUND
RATE_CLASSES = 12  # peers are keys whose rates lie within a factor of four

PHASE = layout(
    [
        ("factor", "f4"),
        # The events behind that factor, each over the dispersion of its time, so that what was seen
        # while the forecast was poor soon counts for little. In a first cycle, plain events.
        ("evidence", "f4"),
        ("moved", "f4"),  # relative variance for the size of its last step; negative if unseen
        ("outlier", "f4"),  # the factor that the last pass showed, if it was too far to take
    ]
)

RHYTHM = layout(
    [
        ("first", "i4"),  # its phases in the pool
        ("phases", "i4"),  # 0 if the series does not have this rhythm
        ("clock", "i1"),
        ("recording", "?"),  # in its first cycle, in which it predicts nothing
        ("spoiled", "?"),  # a finer rhythm has taken up what this pass saw
        ("phase", "i4"),  # of the pass in hand
        ("began", "i4"),  # the bin in which the series got it or, if found, last needed it
        ("unit", "f4"),  # a period adds this many events for each 1 that its factor is above 1
        ("peak_day", "i1", (2,)),  # for a month clock: by days, and by working days
        ("pass_bins", "f4"),
        ("scale", "i1"),  # the scale of dispersion that is nearest to a pass
        ("factor", "f4"),  # as applied in this pass
        ("variance", "f4"),  # of that, relative; past errors have put it into the dispersion
        ("doubt", "f4"),  # more of it, which they have not: the phase is new, or has just moved
        ("gain_sums", "f4", (2,)),  # the regression of errors on what the rhythm would add
        ("observed", "f4"),  # in this pass
        ("clipped", "f4"),
        ("expected", "f4"),
        ("noise", "f4"),  # the variance of `observed`, were the factor known
    ]
)

PEAK = layout([("bin", "i4"), ("size", "f4"), ("day", "i1", (4,))])  # size 0 is none

SERIES = layout(
    [
        ("active_bins", "i4"),  # 0 for a series that is new, or gone
        ("born", "i8"),
        ("last_event", "i8"),
        ("first_gap", "f4"),  # a silence that was longer than the life before it
        ("visited", "i4"),  # the bin of its last row
        ("tier", "i1"),
        ("unknown", "f4"),  # the usual count of its keys that are unknown in the bin in hand
        ("visits", "i1"),  # since its traits were refreshed
        ("exposure_mark", "f8"),  # the running sum of exposure at that visit
        ("bins_mark", "f8"),
        ("independent", "?"),  # it has left its peers' rhythms for its own
        ("has_borrowed", "?"),  # from a cohort
        ("peer_weight", "f8"),
        ("peer_rate", "f8"),  # what it adds to its bucket's weighted rate
        ("peer_misfit", "f4"),
        ("level", "f8"),
        ("level_events", "f8"),
        ("mean_rate", "f8"),
        ("highest", "f4"),  # count in one bin; it fades
        ("rising", "f4", (2,)),  # the highest count and the bins of a run above that
        ("medium", "f8", (2,)),  # fading sums of observed and expected
        ("short", "f8", (2,)),
        ("tracker_sums", "f4", (2, 2)),  # their regressions, as for a rhythm
        ("drift", "f8", (2,)),  # a fading sum of errors, and its variance
        ("shift", "f8", (3,)),  # observed, expected and bins, while the series is off its level
        ("block", "f4", (4, SCALES)),  # error, its usual and estimation variance, and bins
        ("own_dispersion", "f4", (SCALES + 1,)),  # the last is around the short-term forecast
        ("recent_dispersion", "f4"),
        ("blocks_seen", "f4", (SCALES + 1,)),
        ("dispersion", "f4", (SCALES + 1,)),  # with the peers' help
        ("gain", "f4", (TRAITS - MEDIUM_GAIN,)),
        ("rhythms", RHYTHM, (RHYTHMS,)),
        ("peaks", PEAK, (PEAKS,)),  # the newest first
        ("peak_run", "f4", (3,)),  # observed, expected and bins of the peak in hand
        ("peak_day", "i1", (4,)),  # on which that began
        ("hour", "i4"),  # of the last visit, on its own clock
        ("clock_offset", "i1"),  # hours
        ("clock_day", "i4"),  # of the last clock change that it has been tested for
        ("clock_evidence", "f4"),
    ]
)

SHARED = layout(
    [
        ("bin_width", "i8"),
        ("measure", "i8"),
        ("occasions", "i8"),
        ("bins_per_day", "f8"),
        ("horizon", "f8"),
        ("warm_up", "f8"),
        ("pool_used", "i8"),
        ("pool_limit", "i8"),  # for the bin in hand
        ("bins_seen", "f8"),  # running sums, over the bins that were observed
        ("peer_exposure", "f8"),
        ("located", "f8"),
        ("located_since", "f8"),  # `bins_seen` at the first such event
        ("bucket_rate", "f8", (BUCKETS,)),
        ("bucket_keys", "i8", (BUCKETS,)),
        ("bucket_count", "f8", (BUCKETS,)),
        ("typical_rate", "f8"),  # a busy key's; 0 until known
        ("busy_sums", "f8", (2,)),  # fading: what the busy keys expect, and what the total does
        ("churning", "?"),
        ("prior", "f4", (GROUP + 1, RATE_CLASSES, TRAITS, 2)),  # by tier; mean and variance, or 0
    ]
)

# What is known of a bin before a series' own level and rhythms are applied.
OUTLOOK = layout(
    [
        ("exposure", "f8"),
        ("common", "f8"),  # the factor by which the peers were seen to depart from it
        ("other_clock", "f8"),  # the factor if they have changed their clocks
        ("fine", "f8"),  # the part of the exposure that comes from rhythms finer than an hour
        ("variance", "f8"),  # relative
    ]
)

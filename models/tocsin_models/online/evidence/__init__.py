"""The third stage: each detector makes its best case that a series has changed.

- `rate`: four of Page's cumulative sums in each direction mark likely onsets. The count since each
  is scored. One bin is also scored against the last few, which shows a jump in a wandering series.
- `hawkes`: an incremental intensity with two exponential kernels (a fifth of a bin, and two bins).
  A cumulative sum of the likelihood ratio for 0.6 more branching than the key usually has.
- `scd`: the switch statistic over 24 bins, with k = 3 and L = 1.25 times the expected count.
- `bernstein`: up to 3 least-squares breaks in the last 32 spacings, in time rescaled by the
  forecast.

Rises are scored by Consul's generalised Poisson law, which is the law of a Hawkes total. Drops are
scored by the negative binomial, or by a scaled Poisson for series that come in clusters.

The Hawkes branching is learned online for each key, starting from its peers' or its cohort's. How
much an event excites is learned over all keys for each `--type` (the first 15, and one for the
rest) and for four bands of `--mark`.

Departures, each after what was published:

- Both: a constant Poisson rate, and one look. Here: the forecast, and the rarity stage. Real
  streams have seasons, and a monitor looks at every key in every bin.
- Fama and Pozdnyakov: a normal law with closed-form moments. Here: the count in the switched bins
  against what those bins were expected to hold. The normal tail is far too light. A switch is known
  before its bin, so no normal law is needed.
- Dematteï and Molinari: breaks on alternate events, and Bernstein's bound on the others. Here:
  breaks in the fourth roots of all spacings, and the gamma tail. The bound gains at most 3/8 of a
  nat a spacing, too little for a fleet's threshold. Long spacings would draw the breaks.

`thresholds="paper"` uses the printed statistics instead, against the forecast, and tests each look
at `--alpha`. `rate` and `hawkes` then fire at a score of -log(alpha), or about 3 if that is more.
No budget holds.
"""

from tocsin_models.online.evidence.bernstein import Bernstein
from tocsin_models.online.evidence.hawkes import Hawkes
from tocsin_models.online.evidence.rate import Rate
from tocsin_models.online.evidence.scd import Scd

DETECTORS = (Rate, Scd, Bernstein, Hawkes)

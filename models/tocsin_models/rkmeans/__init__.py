"""RKmeans (Li, Yao and Zhang): cohorts of units whose event rate changes at the same time.

Within a cluster, events are Poisson at one rate before the change point and another from then on.
The fit alternates between memberships and parameters. Restarts run on a grid of 64 change points
and at most 4,000 units. The best are then finished on exact times, and the winner on all units: one
sort and running sums give the likelihood at every event, and a convexity bound skips most.

To test K against K + 1, the gain in penalised likelihood from one more cluster is ranked among the
gains in data simulated from the fit with K. A test stops early once it can no longer reject. With
`selection="auto"`, a Bayes factor may still accept the further cluster (see `posterior`).

More clusters also mimic units that are merely untidy. So the gain is first reduced by whatever
these explain, each only where the data shows it:

- Differ in level by degrees: levels count only if the further cluster opens a clear gap between
  them.
- Each change or drift by an amount of their own: a unit's share of early events follows a beta law.
- Come in bursts, or wander: the log-likelihood is divided by the counts' overdispersion.
- Share a rhythm or a trend: following the pooled events better earns nothing.

Half of the replicates for the intervals simulate from the fit, and half resample units within their
clusters. An interval spans both halves' percentile intervals. Every refit estimates the memberships
anew, but takes K as given.

Departures, each after what was published:

- Nobody is censored before the change. Here: exposure is counted up to each unit's own end.
  Otherwise short follow-up biases both rates.
- The change is at an event. Here: each event is tried on both sides; tied events stay together. A
  fall is likeliest just after an event, a rise just before one.
- Any event may be the change. Here: each side holds 5% of the cluster's exposure, or enough for ten
  events and ten steps of the clock. The likelihood is unbounded at the ends.
- Seeds are drawn by the absolute log-likelihood. Here: by a unit's loss against its own fit. The
  first depends on the time unit.
- Hard assignment. Here: soft, with two imaginary units in each cluster's weight. It gives
  probabilities, and suits clusters of unequal size.
- Every cluster has its own rates. Here: BIC may share them. Fewer parameters group overlapping
  clusters better.
- A cluster's units have equal rates. Here: BIC may add a frailty. Real units differ in volume,
  which would else decide the clusters.
- Method 1 rejects in both tails, 5% each. Here: `"bootstrap"` rejects in the upper tail, at 2%. A
  small gain is no evidence of another cluster.
- Method 2 uses the p-value of a rank-sum test between simulated and resampled gains. Here:
  `"wilcoxon"` uses the share of pairs in which the simulated gain is the larger. That p-value
  shrinks with the replicates, whatever the data.
- The search ends at the first K retained. Here: if that fit has a frailty, BIC also tries the next
  three. A frailty can stand in for several clusters at different levels.
"""

from tocsin_models.rkmeans.estimator import RKMeans
from tocsin_models.rkmeans.simulation import simulate

__all__ = ["RKMeans", "simulate"]

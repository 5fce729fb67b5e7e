"""The Dirichlet mixture of Hawkes processes: units grouped by how their events excite others.

Each event's sums over the basis are computed once, so an iteration is one pass of matrix products.
A coarse scan picks a basis for all units together. Starts come from k-means on the principal
components of the units' whitened scores under that pooled fit. The basis is then settled within the
clusters. With K given, a split followed by a merge repairs poor optima. With K unknown, a split or
a merge is kept if it raises the log evidence: Laplace's approximation for what sets clusters apart,
and BIC's price for what they share.

Rounded stamps:

- Events with equal stamps never trigger each other, and their order does not matter.
- If all lags are multiples of a step, the likelihood sums over steps instead of integrating, and
  the chosen basis is no finer than the step.
- If some stamps pile up, say at midnight, no narrow bump may sit at that lag.
- The cycle keeps a type that is always stamped at midnight from seeming to follow the afternoon's
  events. Where many stamps are on the hour, its slots are no shorter than an hour.

Departures, each after what was published:

- Equation 6 divides the values of rho. Here: log-sum-exp. They are logarithms.
- Each cluster has its own exponential prior, whose scale follows the estimate. Here: that prior is
  on the clusters' mean. Each cluster is gamma-distributed about the mean, with shape 3. Overlapping
  clusters overfit alone. The price is that a small cluster takes on a little of the others' links.
- The priors' scales equal the estimates. Here: they have a floor. A baseline of zero would make a
  new unit impossible.
- The variance term uses the priors' variances. Here: they shrink with the events behind each
  coefficient. The priors' never vanish, however much data there is.
- Weights are free. Here: they are taken as equal in the E-step unless BIC prefers free ones.
  `weights_` is estimated either way. Where clusters overlap, one swallows another.
- Open-loop allocation. Here: one inner iteration, with Nesterov momentum. An E-step reuses the
  M-step's intensities, so it is cheap.
- The basis comes from an earlier paper's rule. Here: penalised likelihood on a sample of about
  30,000 events. It follows the lags that the data shows, for either basis.
- MCMC for splits and merges. Here: greedy moves on the evidence. One answer, in a few fits.
- Consistency counts all pairs. Here: it counts the pairs held out in both trials. Other pairs have
  no label to compare.
"""

from tocsin_models.dmhp.consistency import consistency
from tocsin_models.dmhp.estimator import DMHP
from tocsin_models.dmhp.simulation import Process, simulate_dmhp

__all__ = ["DMHP", "Process", "consistency", "simulate_dmhp"]

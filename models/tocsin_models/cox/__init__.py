"""Mixtures of Cox models for lifetimes whose causes of failure are unknown.

Cells. The time axis is cut at failure times into 40 to 200 cells (fewer if times are coarsely
rounded), evenly spaced on a scale that is half time and half failure rank. Hazards are constant in
a cell, so after one sort an EM step is linear in the number of rows.

EM. Each step makes one Newton step on every cluster's weighted partial likelihood, then smooths its
hazard. SQUAREM extrapolation (Varadhan and Roland) shortens the path. Coefficients have a normal
prior with a deviation of 3 per standard deviation of the covariate, or per level. One cluster needs
neither EM nor the prior: its coefficients maximise Breslow's partial likelihood, and the tests hold
them within 1e-7 of scikit-survival's on the Mayo Clinic's `mgus2` data.

Hazards. A guide, `exp(a + b t + c log t)`, is fitted to each cluster's Breslow increments. It spans
Weibull, Gompertz, bathtub and humped shapes. The kernel then corrects the guide by the ratio of
failures seen to failures expected nearby. Both sums lose the same mass at a boundary, which
corrects the kernel there. Each cluster's bandwidth is the one that best predicts each cell's
failures from the other cells; a fit that ends up worse than its guides alone takes the widest. The
piecewise-constant baseline carries on from the smooth fit, which still supplies the indices. It
overfits, and is there for comparison.

Starts. Units are split by time, by the sign of a covariate's effect, and around random lines. Each
start runs briefly with the guides alone, on a sample of about 2,500 failures if there are more. The
best is finished on all rows.

Standard errors allow for unknown membership and unknown hazards: they invert the outer product of
the units' scores under the mixture likelihood. They take the number of clusters as known, and
describe only the optimum that was found. With late entry they are sandwich errors, because each
cluster's step conditions on the entry. One cluster has the usual partial-likelihood errors.

The number of clusters. `evidence` is a fit's gain in log-likelihood over one cluster, less
`log(failures) / 2` for each extra coefficient and weight and 1 for each extra effective parameter
of the hazards. One Cox model can take any overall hazard, so fitting that shape better may add at
most 6; the rest must come from how the covariates act.

`auto` tries a number of clusters only if each could have two failures a parameter. The prices and
the cap were set on simulated samples of M1 and of one-cluster data, with other seeds than the
study's. With 200 units, the rule errs by a few percent either way.

Departures, each after what was published:

- VaRmS picks from 2 clusters up. Here: the evidence first rules numbers out. VaRmS is undefined for
  one cluster. Alone, it also misses the three clusters of M4 in about a third of samples.
- A kernel on the raw increments, n by n. Here: a guided kernel on cells. Linear time, no loss at
  the boundaries, and little bias on steep hazards.
- One bandwidth in time units, by least squares at every step. Here: one a cluster, by likelihood,
  until it settles. Clusters live on different time scales, and the unit must not matter.
- Coefficients with the hazard held fixed. Here: Newton on the partial likelihood. The hazard moves
  with the coefficients, so the step goes further.
- One flat start. Here: ten varied ones. The likelihood has several optima.
- Expected lifetimes integrated to infinity. Here: to the longest duration, which is the unit of
  time in every index. Nothing is known of the hazard beyond it.
- M3 has Weibull hazards. Here: Gompertz. As printed, nearly every unit is censored.
"""

from tocsin_models.cox.estimator import CoxMixture
from tocsin_models.cox.simulation import Component, Lifetimes, simulate

__all__ = ["Component", "CoxMixture", "Lifetimes", "simulate"]

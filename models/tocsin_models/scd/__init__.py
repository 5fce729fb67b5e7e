"""The switch statistic of Fama and Pozdnyakov: do busy stretches breed more events?

Where Tocsin departs from the paper:

- Proposition 2 has a slip at lag 1. Its tail F(k-1, m) must be the mass f(k-1, m); the general
  formula holds at every lag. The sum has N - k terms, not N. The paper's C = 146.87 comes out only
  with the slip; the right value is 146.378.
- The verdict does not use the normal threshold, which rejects far too often in the tail. The
  corrected p-value is a Monte Carlo one. Beyond the tenth largest replicate it follows a gamma law
  with the replicates' first three moments, down to 1e-12: read such values as orders of magnitude.
  On a grid the largest z is simulated, which pays for the search (Remark 1).
- An estimated mean lowers the variance, and `variance` allows for it. The null series are then
  drawn with the observed total, which removes the unknown mean exactly. An estimated negative
  binomial shape is treated as known.
- The default level is capped, because large counts never reach 1.5 times their mean.
- The double series is a single sum. In all five laws, a count weighted by its size is 1 plus a
  count of the same family.
- Table 2 does not follow from equation 4.1, which explodes at A = 1. The power in docs/scd.md is
  for values of A that do not.
"""

from tocsin_models.scd.retrospective import SCDResult, scd_test
from tocsin_models.scd.simulate import simulate_aftershocks, simulate_switching

__all__ = ["SCDResult", "scd_test", "simulate_aftershocks", "simulate_switching"]

"""Multiple temporal clusters with Bernstein bounds, after Dematteï and Molinari.

Where Tocsin departs from the paper:

- An exact test stands beside the bound. The bound is very conservative, and alternate events are
  not independent halves. Tossing a coin for each event gives halves that are: one locates the
  segments, and the other's count in each is binomial. Holm's correction covers the segments that
  the first half found dense. The two lists have their own breaks, and this one varies with the
  seed.
- The number of breaks comes from the data. Schwarz's criterion, on the likelihood of the gaps,
  chooses among the least-squares fits and drops breaks that do not earn their place. With
  `--breaks`, the fit is exactly the least-squares one.
- The dynamic program is pruned (Rigaill's functional pruning). It finds the same optimum in about n
  log n steps a break instead of n squared.
"""

from tocsin_models.bernstein.retrospective import BernsteinResult, bernstein_test
from tocsin_models.bernstein.simulate import simulate_clusters

__all__ = ["BernsteinResult", "bernstein_test", "simulate_clusters"]

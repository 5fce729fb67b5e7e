"""Hawkes processes: events that raise the rate of later events.

- The intensity is incremental. One number for each kernel and type carries the whole past, so an
  event costs the same however many came before. It equals the direct sum to 1e-9.
- No starting values are needed. The likelihood has a peak for each time scale in the data. The fit
  tries decays from the window's length to the shortest gaps, then climbs the best peaks by Newton's
  method with the exact Hessian. The unit of time plays no part. Above 45,000 events the search runs
  on two samples, one consecutive and one thinned, and the last climb on all events.
- Chance is not reported as excitation. Some slow kernel always fits a little noise with a large
  branching. If `excitation_p_value` is above 0.01, the fit is the background alone: branching is 0,
  and `decay`, the best that was tried, means nothing.
- A rhythm is found in the periodogram. A frequency must stand out from its neighbours, which bursts
  and trends raise too. Dates are tried for the day and the week first. A period needs three turns
  in the window. AIC picks the number of bins. A kernel can gain by smoothing the steps between
  bins, so excitation must also be significant with finer ones.
- Ties invent no excitation. Events with the same time never excite each other. Ties that rounding
  explains are spread over their step, which keeps real excitation visible in daily data. They stay
  tied if they are under 2% of events, or far more than rounding would make, as with duplicated rows
  or times heaped on the hour. Heaped times fail the diagnostics; `--resolution 1h` spreads them.

The power law is computed as a sum of some twenty exponentials, each three times as fast as the
last. The fit's time is therefore linear in the events. The sum is within 0.5% of the law at an
exponent of 1.1, and within 1.5% at 2.
"""

from tocsin_models.hawkes.estimator import Hawkes
from tocsin_models.hawkes.simulate import simulate_hawkes

__all__ = ["Hawkes", "simulate_hawkes"]

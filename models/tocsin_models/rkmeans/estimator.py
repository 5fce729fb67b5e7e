"""The estimator: checks, the public attributes and the stored form."""

import warnings
from concurrent.futures import Executor
from numbers import Integral, Real
from typing import Any, Literal, Self

import numpy as np
from scipy.special import logsumexp, softmax
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from tocsin_models.arrays import Bools, Floats, Ints
from tocsin_models.errors import DataError
from tocsin_models.rkmeans import kernels
from tocsin_models.rkmeans.cohort import Cohort
from tocsin_models.rkmeans.fitting import Fitter, Variant
from tocsin_models.rkmeans.intervals import Bootstrap
from tocsin_models.rkmeans.kernels import Centroids, Fit
from tocsin_models.rkmeans.selection import BOOTSTRAP_UNITS, Search
from tocsin_models.sequences import Sequences, as_sequences
from tocsin_models.tasks import Progress, Runner, team
from tocsin_models.trust import FOLDS, Trust, cross_validate

_CHOICES: dict[str, tuple[Any, ...]] = {
    "selection": ("auto", "bootstrap", "wilcoxon", "bic"),
    "assignment": ("soft", "hard"),
    "shared_rates": ("auto", True, False),
    "frailty": ("auto", True, False),
}
_MOST_VALIDATED = 20_000  # units
_BY_CLUSTER = ("change_points", "rates_before", "rates_after", "weights")
_STORED = (
    *_BY_CLUSTER,
    "frailty_variance",
    "shared_rates",
    "log_likelihood",
    "converged",
    "selection",
    "keys",
    "labels",
)


class RKMeans(BaseEstimator):  # type: ignore[misc]
    """Clusters units by when their event rate changes, and by the rates before and after.

    After Li, Yao and Zhang, "A Change-Point Detection and Clustering Method in the
    Recurrent-Event Context". docs/rkmeans.md describes the parameters and attributes.

    >>> from tocsin_models.rkmeans import RKMeans, simulate
    >>> events = simulate([150] * 20 + [300] * 20, 0.25, 0.1, end=450, random_state=1)
    >>> model = RKMeans(n_bootstrap=200, random_state=0).fit(events, end=450)
    >>> model.n_clusters_, model.change_points_.round(-1)
    (2, array([150., 300.]))
    >>> model.predict([[5, 20, 60, 110, 145, 260], list(range(0, 300, 4))], end=450)
    array([0, 1])
    """

    def __init__(
        self,
        n_clusters: int | Literal["auto"] = "auto",
        *,
        max_clusters: int = 8,
        selection: Literal["auto", "bootstrap", "wilcoxon", "bic"] = "auto",
        n_bootstrap: int = 1000,
        alpha: float = 0.02,
        assignment: Literal["soft", "hard"] = "soft",
        shared_rates: bool | Literal["auto"] = "auto",
        frailty: bool | Literal["auto"] = "auto",
        n_init: int = 20,
        max_iter: int = 1000,
        random_state: int | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.max_clusters = max_clusters
        self.selection = selection
        self.n_bootstrap = n_bootstrap
        self.alpha = alpha
        self.assignment = assignment
        self.shared_rates = shared_rates
        self.frailty = frailty
        self.n_init = n_init
        self.max_iter = max_iter
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(
        self,
        events: Any,
        y: None = None,
        *,
        progress: Progress | None = None,
        executor: Executor | None = None,
        **layout: Any,
    ) -> Self:
        """Fit to a list of each unit's event times, or to a long data frame.

        `layout` is `start` and `end`, and for a frame the columns `key`, `time` and `status`.
        """
        self._check_parameters()
        if y is not None:
            raise DataError("RKMeans takes no targets: pass the ends of observation as end=")
        with team(self.n_jobs, executor, progress) as run:
            sequences = as_sequences(events, **layout)
            fit, self.selection_ = self._best_fit(_canonical(sequences), run)
            self._keep(fit, sequences)
        self._warn()
        return self

    def fit_predict(self, events: Any, y: None = None, **options: Any) -> Ints:
        """Fit, and return `labels_`."""
        return self.fit(events, y, **options).labels_

    def predict(self, events: Any, **layout: Any) -> Ints:
        """Each unit's likeliest cluster."""
        return np.asarray(self._log_densities(as_sequences(events, **layout)).argmax(axis=1))

    def predict_proba(self, events: Any, **layout: Any) -> Floats:
        """Each unit's posterior probability of each cluster."""
        return np.asarray(softmax(self._log_densities(as_sequences(events, **layout)), axis=1))

    def score(self, events: Any, y: None = None, **layout: Any) -> float:
        """The mean log-likelihood of a unit under the mixture."""
        return float(logsumexp(self._log_densities(as_sequences(events, **layout)), axis=1).mean())

    def intervals(
        self,
        events: Any,
        *,
        level: float = 0.95,
        progress: Progress | None = None,
        executor: Executor | None = None,
        **layout: Any,
    ) -> dict[str, Floats]:
        """Bootstrap intervals from the data that was fitted, given the number of clusters.

        Maps "change_point", "rate_before" and "rate_after" to a row of low and high a cluster.
        """
        centroids = self._centroids()
        self._check_parameters()
        _check_share("level", level)
        cohort = _canonical(as_sequences(events, **layout))
        densities = _densities(cohort, centroids)
        rules = cohort.rules(soft=self.assignment == "soft")
        bootstrap = Bootstrap(
            cohort,
            centroids,
            softmax(densities, axis=1),
            rules._replace(shared=self.shared_rates_),
            # If BIC chose to share the rates it may have been wrong, so let these refits differ.
            rules._replace(shared=all(_options(self.shared_rates))),
            self.max_iter,
            self._seed(),
        )
        with team(self.n_jobs, executor, progress) as run:
            points, *rates = bootstrap.intervals(level, self.n_bootstrap, run)
        before, after = map(self._unfloored, rates)
        return {"change_point": points, "rate_before": before, "rate_after": after}

    def validate(
        self,
        events: Any,
        *,
        folds: int = FOLDS,
        progress: Progress | None = None,
        executor: Executor | None = None,
        **layout: Any,
    ) -> Trust:
        """How far to trust the clusters, by cross-validation on the units that were fitted."""
        centroids, cohort = self._centroids(), _canonical(as_sequences(events, **layout))
        self._check_parameters()
        random = np.random.default_rng(self._seed())
        if len(cohort) > _MOST_VALIDATED:
            cohort = cohort.take(random.choice(len(cohort), _MOST_VALIDATED, replace=False))

        def refit(units: Bools, n_clusters: int, seed: int) -> tuple[Floats, Ints]:
            fitter = self._fitter(_with_events(cohort.take(np.flatnonzero(units))), seed, run)
            densities = _densities(cohort, fitter.fit(n_clusters).centroids)
            return logsumexp(densities, axis=1), densities.argmax(axis=1)

        with team(self.n_jobs, executor, progress) as run:
            labels = _densities(cohort, centroids).argmax(axis=1)
            return cross_validate(labels, self.n_clusters_, refit, folds, self._seed())

    def to_dict(self) -> dict[str, Any]:
        """The parameters and the fitted state, ready for JSON."""
        check_is_fitted(self)
        parameters = {name: _plain(value) for name, value in self.get_params().items()}
        if not isinstance(self.random_state, Integral):
            parameters["random_state"] = None
        fitted = {name: _plain(getattr(self, f"{name}_")) for name in _STORED}
        return {"parameters": parameters, "fitted": fitted | {"min_rate": self._min_rate}}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        """The model that `to_dict` described."""
        model, fitted = cls(**stored["parameters"]), stored["fitted"]
        model._check_parameters()
        for name in _STORED:
            setattr(model, f"{name}_", fitted[name])
        table = np.array([fitted[name] for name in _BY_CLUSTER], dtype=np.float64)
        model.change_points_, model.rates_before_, model.rates_after_, model.weights_ = table
        model.labels_ = np.array(fitted["labels"], dtype=np.int64)
        model.n_clusters_, model._min_rate = len(model.weights_), float(fitted["min_rate"])
        numbers = np.append(table, [model._min_rate, float(model.frailty_variance_)])
        usable = table.ndim == 2 and (np.isfinite(numbers) & (numbers >= 0)).all()
        if not (usable and model._min_rate > 0 and np.isclose(model.weights_.sum(), 1)):
            raise DataError("the stored RKMeans holds impossible values: fit the model again")
        return model

    def _check_parameters(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise DataError(f"{name} must be one of {', '.join(map(repr, choices))}")
        least = {"max_clusters": 1, "n_bootstrap": 2, "n_init": 1, "max_iter": 1}
        if self.n_clusters != "auto":
            least["n_clusters"] = 1
        for name, bound in least.items():
            value = getattr(self, name)
            if not isinstance(value, Integral) or int(value) < bound:
                raise DataError(f"{name} must be a whole number from {bound} up, not {value!r}")
        _check_share("alpha", self.alpha)

    def _seed(self) -> int:
        if isinstance(self.random_state, np.random.Generator):
            return int(self.random_state.integers(2**31))
        if isinstance(self.random_state, Integral) and self.random_state >= 0:
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31))

    def _fitter(self, cohort: Cohort, seed: int, run: Runner) -> Fitter:
        variants = [
            Variant(shared, frailty)
            for shared in _options(self.shared_rates)
            for frailty in _options(self.frailty)
        ]
        rules = cohort.rules(soft=self.assignment == "soft")
        return Fitter(cohort, rules, variants, self.n_init, self.max_iter, seed, run)

    def _best_fit(self, cohort: Cohort, run: Runner) -> tuple[Fit, list[dict[str, Any]]]:
        fitter = self._fitter(cohort, self._seed(), run)
        if self.n_clusters == "auto":
            return self._search(fitter)
        if self.n_clusters > len(cohort):
            raise DataError(
                f"{self.n_clusters} clusters need as many units, and there are only "
                f"{len(cohort)} with any time observed: ask for fewer"
            )
        return fitter.fit(int(self.n_clusters)), []

    def _search(self, fitter: Fitter) -> tuple[Fit, list[dict[str, Any]]]:
        method: str = self.selection
        if method == "auto":
            method = "bootstrap" if len(fitter.cohort) <= BOOTSTRAP_UNITS else "bic"
        if method == "bootstrap" and 1 / (1 + self.n_bootstrap) > self.alpha:
            raise DataError(
                f"{self.n_bootstrap} bootstrap replicates can never reject at the level "
                f"{self.alpha}: use at least {np.ceil(1 / self.alpha) - 1:.0f}"
            )
        averages = (self.selection, method, self.assignment) == ("auto", "bootstrap", "soft")
        search = Search(fitter, method, self.n_bootstrap, float(self.alpha), averages)
        return search.run(min(self.max_clusters, len(fitter.cohort)))

    def _keep(self, fit: Fit, sequences: Sequences) -> None:
        points, before, after, weights, self.frailty_variance_ = fit.centroids
        order = np.lexsort((after, before, points))
        self._min_rate = fit.rules.min_rate
        self.n_clusters_ = len(order)
        self.change_points_, self.weights_ = points[order], weights[order]
        self.rates_before_ = self._unfloored(before[order])
        self.rates_after_ = self._unfloored(after[order])
        self.shared_rates_, self.converged_ = fit.rules.shared, fit.converged
        densities = self._log_densities(sequences)
        self.keys_ = sequences.keys
        self.labels_: Ints = densities.argmax(axis=1).astype(np.int64)
        self.log_likelihood_ = float(logsumexp(densities, axis=1).sum())

    def _warn(self) -> None:
        if not self.converged_:
            message = f"the fit did not converge in {self.max_iter} steps: try fewer clusters"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        if empty := self.n_clusters_ - len(np.unique(self.labels_)):
            message = (
                f"{empty} of {self.n_clusters_} clusters hold no unit: the data supports fewer"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        if self.selection_ and self.n_clusters_ == self.max_clusters:
            message = (
                f"the search stopped at its limit of {self.max_clusters} clusters: there may be "
                "more, or the units may vary in ways that one change point does not describe"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def _unfloored(self, rates: Floats) -> Floats:
        return np.where(rates > self._min_rate * (1 + 1e-9), rates, 0.0)

    def _centroids(self) -> Centroids:
        check_is_fitted(self)
        before, after = np.maximum([self.rates_before_, self.rates_after_], self._min_rate)
        spread = float(self.frailty_variance_)
        return Centroids(self.change_points_, before, after, self.weights_, spread)

    def _log_densities(self, sequences: Sequences) -> Floats:
        centroids = self._centroids()
        cohort = Cohort(sequences.times, sequences.offsets, sequences.durations)
        return _densities(cohort, centroids)


def _densities(cohort: Cohort, centroids: Centroids) -> Floats:
    return kernels.log_densities(cohort.table(centroids.change_points), centroids)[0]


def _canonical(sequences: Sequences) -> Cohort:
    return _with_events(Cohort(sequences.times, sequences.offsets, sequences.durations).canonical())


def _with_events(cohort: Cohort) -> Cohort:
    if not len(cohort.times):
        raise DataError("there are no events, so no rate can change: check the data and its window")
    return cohort


def _options(setting: bool | str) -> tuple[bool, ...]:
    return (False, True) if setting == "auto" else (bool(setting),)


def _check_share(name: str, value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise DataError(f"{name} must lie between 0 and 1, not {value!r}")


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value

"""One refit: a trial against the old model, the fit itself, and its cohorts.

The held-out events are the later half of those since the old model's window, and at most a fifth of
the window. A trial model is fitted without them, and both models predict them from each key's past.
The trial loses if its log-likelihood is lower by more than 5 and by more than two standard errors,
taken over ten groups of keys. Otherwise the model is fitted to the whole window. There is no trial
without new events, or after a change of config.
"""

import math
import warnings
from concurrent.futures import Executor
from typing import Any

import msgspec
import numpy as np

from tocsin.refits.results import Cohort, Key, Result, Validation
from tocsin.refits.study import Study
from tocsin.refits.succession import inherit_ids, with_findings
from tocsin.units import describe_span
from tocsin_connectors.store.records import now
from tocsin_models.errors import DataError
from tocsin_models.trust import Trust

_MOST_HELD_OUT = 0.2  # of the window
_GROUPS = 10
_STANDARD_ERRORS = 2.0
_LEAST_LOSS = 5.0  # nats
_FINDINGS_KEPT = 100
_UNSETTLED = "the data do not settle these cohorts: fits to other samples of the keys differ"


class WorseError(Exception):
    """A new model predicts held-out events worse than the old one."""


def refit(
    study: Study, choices: dict[str, Any], old: Result | None, executor: Executor | None = None
) -> Result:
    """The result that follows `old`. Raises WorseError, or DataError if no model can be had."""
    if old and old.choices == choices and old.end < study.end:
        _try_against(study, old, executor)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        model = study.fit(study.end, executor)
    doubts = list(dict.fromkeys(str(warning.message) for warning in caught))
    if (trust := _validated(study, model, executor)) and not trust.settled:
        doubts.append(_UNSETTLED)
    cohorts, named, chances = _cohorts(study, model, old, trust)
    result = Result(
        version=old.version + 1 if old else 1,
        model=choices["model"],
        choices=choices,
        start=study.start,
        end=study.end,
        fitted_at=now(),
        events=study.events,
        cohorts=cohorts,
        cohorts_named=named,
        findings=[],
        warnings=doubts,
        fitted=model.to_dict(),
        trust=trust
        and Validation(trust.held_out_gain, trust.gain_error, trust.agreement, trust.settled),
    )
    cohorts, findings = with_findings(result, old, chances)
    findings = [*(old.findings if old else []), *findings][-_FINDINGS_KEPT:]
    return msgspec.structs.replace(result, cohorts=cohorts, findings=findings)


def _validated(study: Study, model: Any, executor: Executor | None) -> Trust | None:
    """None if the keys are too few to leave some out."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return study.validate(model, executor)
    except DataError:
        return None


def _try_against(study: Study, old: Result, executor: Executor | None) -> None:
    """Fit without the latest events, which neither model has then seen, and predict those."""
    held_out = min((study.end - old.end) // 2, int(_MOST_HELD_OUT * (study.end - study.start)))
    split = study.end - held_out
    groups = np.arange(len(study.keys)) % _GROUPS

    def predictions(model: Any) -> list[float]:
        """For each group of keys, the log-likelihood of what came later, given what came before."""
        return [
            study.log_likelihood(model, groups == group, study.end)
            - study.log_likelihood(model, groups == group, split)
            for group in range(min(_GROUPS, len(groups)))
        ]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            losses = np.subtract(
                predictions(study.revive(old)), predictions(study.fit(split, executor))
            )
        except DataError:
            return  # The old model no longer applies, or all that there is to learn is recent.
    loss = float(losses.sum())
    error = float(losses.std(ddof=1)) * math.sqrt(len(losses)) if len(losses) > 1 else 0.0
    if loss > max(_STANDARD_ERRORS * error, _LEAST_LOSS):
        raise WorseError(
            f"a new fit predicts the last {describe_span(held_out)} worse than the model in place, "
            f"by {loss:,.1f} in log-likelihood (standard error {error:,.1f})"
        )


def _cohorts(
    study: Study, model: Any, old: Result | None, trust: Trust | None
) -> tuple[list[Cohort], int, dict[str, dict[Key, float]]]:
    """The clusters that hold a key, the count of ids, and each key's chance of each cohort."""
    memberships = study.memberships(model)
    labels = memberships.argmax(axis=1)
    clusters = np.unique(labels).tolist()
    groups = [[study.keys[unit] for unit in np.flatnonzero(labels == each)] for each in clusters]
    ids, named = inherit_ids(groups, old)
    cohorts, chances = [], {}
    for name, cluster, members in zip(ids, clusters, groups, strict=True):
        traits = study.describe(model, cluster, labels == cluster)
        if not np.isfinite([traits.risk, *traits.parameters.values()]).all():
            raise ArithmeticError("the fitted parameters are not finite")
        cohorts.append(
            Cohort(
                id=name,
                members=members,
                index=cluster,
                probabilities=memberships[labels == cluster, cluster].round(4).tolist(),
                stability=float(trust.stability[cluster]) if trust else None,
                **traits._asdict(),
            )
        )
        doubtful = np.flatnonzero((labels != cluster) & (memberships[:, cluster] > 1e-4))
        chances[name] = {study.keys[unit]: memberships[unit, cluster] for unit in doubtful}
    return sorted(cohorts, key=lambda cohort: int(cohort.id[1:])), named, chances

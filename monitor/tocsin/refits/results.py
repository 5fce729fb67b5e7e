"""What refits leave in the store. Times are microseconds since 1970, and rates are per day.

A monitor has one small document with the `Status` of all its refits, and one with the `Result` of
each. A result lists every key, so read it again only when the status shows a new version.
"""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple, TypeVar

import msgspec

from tocsin.refit_options import Model
from tocsin_connectors.store import Store, StoreError

FORMAT = 2

Key = tuple[str, ...]
"""A key's values, in the order of the monitor's key columns."""
Verdict = Literal["adopted", "worse", "waiting", "failed"]
"""All but "adopted" leave the old model in place. "waiting": the data cannot give a model yet."""
FindingKind = Literal["change_point", "riskier"]
BRANCHING = ("branching_fast", "branching_slow")
"""The parameters of a DMHP cohort that are the weights of the Hawkes detector's kernels."""

_STATUSES = "refits"
_Body = TypeVar("_Body")


class Shift(msgspec.Struct, frozen=True):
    """A change point at which a cohort's rate clearly moved."""

    at: int
    direction: Literal["up", "down"]


class Cohort(msgspec.Struct, frozen=True, kw_only=True):
    """Keys that behave alike."""

    id: str
    """Such as "c2". It stays with the same keys across refits, and is never used again."""
    members: list[Key]
    risk: float
    """Events of a key in a day. For Cox, the chance of failure within the horizon."""
    parameters: dict[str, float]
    """The model's figures for this cohort, by name."""
    summary: str
    """The same in a few words."""
    index: int
    """Its number in the fitted model."""
    shift: Shift | None = None
    """The last change point that was reported for these keys."""
    probabilities: list[float] = []
    """Of each member, that it belongs here. Empty in format 1."""
    stability: float | None = None
    """As in `trust.Trust`. None if the fit was not cross-validated."""

    @property
    def size(self) -> int:
        """The number of members."""
        return len(self.members)


class Finding(msgspec.Struct, frozen=True, kw_only=True):
    """A new change point in a cohort, or keys that have moved to a riskier one."""

    id: str
    kind: FindingKind
    version: int
    """Of the result that found it."""
    found_at: int
    """The end of that result's window."""
    cohort: str
    summary: str
    size: int
    """How many keys it concerns."""
    shift: Shift | None = None


class Validation(msgspec.Struct, frozen=True):
    """The fields of `trust.Trust` that concern the whole fit."""

    held_out_gain: float
    gain_error: float
    agreement: float
    settled: bool


class Result(msgspec.Struct, frozen=True, kw_only=True):
    """The model that is in place."""

    version: int
    """1 at first, and one more for each model adopted."""
    model: Model
    choices: dict[str, Any]
    """The parts of the config that shaped it."""
    start: int
    end: int
    """The window, in event time."""
    fitted_at: int
    events: int
    cohorts: list[Cohort]
    """In order of id."""
    cohorts_named: int
    """How many ids have been given out."""
    findings: list[Finding]
    """The latest, of this and earlier versions, oldest first."""
    warnings: list[str]
    fitted: dict[str, Any]
    """The estimator's `to_dict`, with time in days."""
    trust: Validation | None = None


class Status(msgspec.Struct, frozen=True, kw_only=True):
    """How a refit's attempts have gone."""

    version: int = 0
    """Of the result in place, or 0 if there is none."""
    verdict: Verdict | None = None
    """Of the last attempt, which the next five fields also describe."""
    detail: str = ""
    attempted_at: int | None = None
    until: int | None = None
    """The end of its window, in event time."""
    seconds: float = 0.0
    choices: dict[str, Any] = {}
    last_success_at: int | None = None
    """When a fit last ran to its end, whether or not it beat the old model."""
    failures_in_a_row: int = 0
    attempts: dict[Verdict, int] = {}
    findings: dict[str, int] = {}
    """How many there have been of each kind."""


class Refit(NamedTuple):
    """All that the store knows of one refit."""

    name: str
    status: Status
    result: Result | None


def read_refits(store: Store, monitor: str, names: Iterable[str]) -> list[Refit]:
    """The named refits of a monitor."""
    statuses = read_statuses(store, monitor)
    return [
        Refit(name, statuses.get(name, Status()), read_result(store, monitor, name))
        for name in names
    ]


def read_statuses(store: Store, monitor: str) -> dict[str, Status]:
    """The status of each refit that has been attempted."""
    return read_document(store, monitor, _STATUSES, dict[str, Status]) or {}


def read_result(store: Store, monitor: str, name: str) -> Result | None:
    """The model that is in place, if there is one."""
    return read_document(store, monitor, f"refits/{name}", Result)


def save_status(store: Store, monitor: str, name: str, status: Status) -> None:
    """Replace one refit's status."""
    save_document(store, monitor, _STATUSES, read_statuses(store, monitor) | {name: status})


def save_result(store: Store, monitor: str, name: str, result: Result) -> None:
    """Put a model in place."""
    save_document(store, monitor, f"refits/{name}", result)


def read_document(store: Store, monitor: str, name: str, kind: type[_Body]) -> _Body | None:
    """What `save_document` stored. Raises StoreError if a newer Tocsin did."""
    document = store.document(monitor, name)
    if document is None:
        return None
    if document.body["format"] > FORMAT:
        raise StoreError(f"the refits of monitor {monitor} are from a newer Tocsin: upgrade Tocsin")
    return msgspec.convert(document.body["content"], kind)


def save_document(store: Store, monitor: str, name: str, content: object) -> None:
    """Store the content under the present format's number."""
    store.save_document(monitor, name, {"format": FORMAT, "content": msgspec.to_builtins(content)})

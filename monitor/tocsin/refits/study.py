"""What a refit is given, and what each kind of model must do with it."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple, Protocol

import pyarrow as pa

from tocsin.engine.feedback import Roster
from tocsin.refit_options import RefitConfig
from tocsin.refits.results import Key, Result, Shift
from tocsin_connectors.batch import EventBatch
from tocsin_models.arrays import Bools, Floats
from tocsin_models.trust import Trust


class Material(NamedTuple):
    """A monitor's past, up to its last closed bin."""

    config: RefitConfig
    bin_width: int
    seed: int
    roster: Roster
    history: Callable[[int, int], Iterable[EventBatch]]
    """The events from one time until another, in any order."""
    incidents: Sequence[tuple[Key, int, int]] = ()
    """The key, start and end of each stretch that was not usual."""
    decimal: str | None = None
    """The monitor's decimal sign, for covariates."""

    @property
    def start(self) -> int:
        """The earliest time that the window may hold."""
        return max(self.roster.closed_until - (self.config.span("window") or 0), self.roster.began)


class Traits(NamedTuple):
    """What a model says of one cohort. The fields are those of `Cohort`."""

    risk: float
    parameters: dict[str, float]
    summary: str
    shift: Shift | None = None


class Study(Protocol):
    """The keys of a window, in the form that one kind of model takes."""

    keys: list[Key]
    start: int
    end: int
    events: int

    def fit(self, until: int, executor: Executor | None) -> Any:
        """A model of what was seen before that time."""

    def validate(self, model: Any, executor: Executor | None) -> Trust:
        """How far to trust a model of the whole window."""

    def revive(self, result: Result) -> Any:
        """An earlier window's model, ready for this one."""

    def log_likelihood(self, model: Any, units: Bools, until: int) -> float:
        """Of all that these keys did before that time."""

    def memberships(self, model: Any) -> Floats:
        """The probability of each cluster (columns) for each key (rows)."""

    def describe(self, model: Any, cluster: int, members: Bools) -> Traits:
        """A cluster in figures and words."""


def key_tuples(columns: Iterable[pa.Array]) -> list[Key]:
    """Key columns as rows of text."""
    return list(zip(*(column.cast(pa.string()).to_pylist() for column in columns), strict=True))


def figure(value: float) -> str:
    """A rate for a sentence."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

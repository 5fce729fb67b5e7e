"""A `[monitors.NAME.refits.NAME]` table."""

import re
from typing import Any, Literal

import msgspec

from tocsin.errors import UsageError
from tocsin.units import parse_span

Model = Literal["dmhp", "rkmeans", "cox"]
MAX_CLUSTERS = 30
_POWERS = {"m": 2, "g": 3, "t": 4}


class RefitConfig(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One model, fitted again and again to a monitor's history."""

    model: Model
    every: str = "1d"
    """In event time. With "never", only `tocsin refit` runs it."""
    window: str = "30d"
    clusters: int | Literal["auto"] = "auto"
    max_clusters: int | None = None
    """For "auto". None: the model's own default."""
    failures: str | tuple[str, ...] = ()
    """For Cox: the event types that end a key's life."""
    covariates: str | tuple[str, ...] = ()
    entry: str | None = None
    """For Cox: a field with the key's age in days, for keys older than their first event."""
    horizon: str | None = None
    """For Cox: risk is the chance of failure by this age. None: half the window."""
    time_limit: str = "1h"
    memory_limit: str = "4GB"
    notify: bool = True
    """Whether change points and moves to riskier cohorts go to the destinations."""

    def __post_init__(self) -> None:
        for name in ("every", "window", "time_limit", "horizon"):
            if self.span(name) == 0:
                raise UsageError(f"{name} must be more than zero")
        if self.memory_bytes <= 0:
            raise UsageError("memory_limit must be more than zero")
        for name in ("clusters", "max_clusters"):
            count = getattr(self, name)
            if isinstance(count, int) and not 1 <= count <= MAX_CLUSTERS:
                raise UsageError(f"{name} must be 1 to {MAX_CLUSTERS}")
        if self.model != "cox":
            for name in ("failures", "covariates", "entry", "horizon"):
                if getattr(self, name):
                    raise UsageError(f"{name} is for cox: leave it out with {self.model}")
        elif not self.failures:
            raise UsageError("failures is missing: list the event types that are failures")
        elif not self.covariates:
            raise UsageError("covariates is missing: list the fields that may bear on a failure")

    def span(self, name: str) -> int | None:
        """The microseconds in that field, or None if it gives none."""
        text = getattr(self, name)
        return (
            None if text is None or (name, text) == ("every", "never") else parse_span(text, name)
        )

    def names(self, field: Literal["failures", "covariates"]) -> list[str]:
        """The distinct names in that field."""
        given = getattr(self, field)
        return list(dict.fromkeys([given] if given and isinstance(given, str) else given))

    @property
    def fields(self) -> list[str]:
        """Those that the history must keep: the covariates, and then the age."""
        return list(dict.fromkeys([*self.names("covariates"), *filter(None, [self.entry])]))

    @property
    def memory_bytes(self) -> int:
        """The memory limit."""
        size = re.fullmatch(r"(\d+(?:\.\d+)?) *([mgt])(i?)b?", self.memory_limit.lower().strip())
        if not size:
            raise UsageError(
                f"memory_limit {self.memory_limit!r} is not a size: write one such as 500MB or 4GiB"
            )
        unit: int = (1024 if size[3] else 1000) ** _POWERS[size[2]]
        return round(float(size[1]) * unit)

    def cluster_options(self) -> dict[str, Any]:
        """The estimator's arguments for the number of clusters."""
        most = {"max_clusters": self.max_clusters} if self.max_clusters else {}
        return {"n_clusters": self.clusters, **most}

    def choices(self) -> dict[str, Any]:
        """What shapes the model. Models that differ in these are not compared."""
        lists = {name: self.names(name) for name in ("failures", "covariates")}
        spans = {name: self.span(name) for name in ("window", "horizon")}
        # Stored choices from before there was an entry must stay equal to the same config's.
        entry = {"entry": self.entry} if self.entry else {}
        return {"model": self.model, **self.cluster_options(), **lists, **spans, **entry}

"""`/api/cohorts`: what the refits have left in the store."""

import threading
from collections.abc import Mapping
from functools import cached_property

from tocsin.config import Config
from tocsin.refits.results import Key, Result, Status, read_result, read_statuses
from tocsin.service import queries
from tocsin.service.queries import Json, NotFoundError, Query, instant
from tocsin.units import DAY
from tocsin.web.blocks import Block, Times
from tocsin_connectors.store import Store


class _Loaded:
    """A result, and what is worked out from it only once."""

    def __init__(self, result: Result, timezone: str) -> None:
        self.result, self._times = result, Times(timezone)

    @cached_property
    def cohort_of(self) -> Mapping[Key, str]:
        return {key: cohort.id for cohort in self.result.cohorts for key in cohort.members}

    @cached_property
    def picture(self) -> list[Block]:
        # The estimators are slow to load, and most services never show one.
        from tocsin.refits.dmhp import with_links
        from tocsin.web.pictures import cox, dmhp, rkmeans
        from tocsin_models.cox import CoxMixture
        from tocsin_models.rkmeans import RKMeans

        result, times = self.result, self._times
        names = {cohort.index: cohort.id for cohort in result.cohorts}
        if result.model == "dmhp":
            return dmhp.picture(with_links(result), names, times)
        if result.model == "cox":
            return cox.picture(CoxMixture.from_dict(result.fitted), names, times)
        window = result.start / DAY, (result.end - result.start) / DAY
        changed = [cohort.index for cohort in result.cohorts if cohort.shift]
        return [rkmeans.fitted(RKMeans.from_dict(result.fitted), names, times, window, changed)]


class Cohorts:
    """A result lists every key, so each is read only when its status has changed."""

    def __init__(self, config: Config, store: Store) -> None:
        self._config, self._store = config, store
        self._loaded: dict[tuple[str, str], tuple[object, _Loaded | None]] = {}
        self._loading = threading.Lock()

    def refits(self) -> Json:
        """Every refit of the config, with its model's cohorts."""
        return {
            "refits": [
                self._describe(monitor, name, status)
                for monitor in self._config.monitors
                for name, status in self._statuses(monitor).items()
            ]
        }

    def members(self, query: Query) -> Json:
        """A page of the keys of one cohort, or of all."""
        result, wanted = self._named(query).result, query.get("cohort")
        cohorts = [cohort for cohort in result.cohorts if wanted in (None, cohort.id)]
        columns = self._config.monitors[query["monitor"]].columns().key
        page, before = queries.window(query), 0
        members = []
        for cohort in cohorts:
            own = cohort.members[max(page.start - before, 0) : max(page.stop - before, 0)]
            members += [
                {"key": dict(zip(columns, key, strict=False)), "cohort": cohort.id} for key in own
            ]
            before += cohort.size
        return {"members": members, "next": queries.cursor(page, before)}

    def picture(self, query: Query) -> Json:
        """The charts that the model's report has, and each cohort's colour in them."""
        loaded = self._named(query)
        colours = {cohort.id: cohort.index for cohort in loaded.result.cohorts}
        return {"blocks": loaded.picture, "colours": colours}

    def of_key(self, monitor: str, key: Mapping[str, str]) -> dict[str, str]:
        """The key's cohort under each refit that has one for it."""
        found = {}
        for name, status in self._statuses(monitor).items():
            loaded = self._load(monitor, name, status)
            if loaded and (cohort := loaded.cohort_of.get(tuple(key.values()))):
                found[name] = cohort
        return found

    def _statuses(self, monitor: str) -> dict[str, Status]:
        known = read_statuses(self._store, monitor)
        return {name: known.get(name, Status()) for name in self._config.monitors[monitor].refits}

    def _named(self, query: Query) -> _Loaded:
        monitor, name = queries.required(query, "monitor"), queries.required(query, "refit")
        statuses = self._statuses(monitor) if monitor in self._config.monitors else {}
        if name not in statuses:
            raise NotFoundError(f"there is no refit {name!r} of a monitor {monitor!r}")
        if (loaded := self._load(monitor, name, statuses[name])) is None:
            raise NotFoundError(f"the refit {name} has no model yet")
        return loaded

    def _load(self, monitor: str, name: str, status: Status) -> _Loaded | None:
        stamp = status.version, status.last_success_at
        with self._loading:
            if self._loaded.get((monitor, name), (None,))[0] != stamp:
                result = read_result(self._store, monitor, name)
                zone = self._config.monitors[monitor].timezone
                self._loaded[monitor, name] = stamp, _Loaded(result, zone) if result else None
            return self._loaded[monitor, name][1]

    def _describe(self, monitor: str, name: str, status: Status) -> Json:
        loaded = self._load(monitor, name, status)
        configured = self._config.monitors[monitor].refits[name]
        return {
            "monitor": monitor,
            "name": name,
            "model": loaded.result.model if loaded else configured.model,
            "verdict": status.verdict,
            "detail": status.detail,
            "result": loaded and _outline(loaded.result),
        }


def _outline(result: Result) -> Json:
    shown = ("id", "size", "risk", "summary", "parameters")
    return {
        "version": result.version,
        "start": instant(result.start),
        "end": instant(result.end),
        "events": result.events,
        "cohorts": [{name: getattr(cohort, name) for name in shown} for cohort in result.cohorts],
        "findings": [
            {"kind": each.kind, "cohort": each.cohort, "summary": each.summary}
            | {"found_at": instant(each.found_at)}
            for each in result.findings
        ],
        "warnings": result.warnings,
    }

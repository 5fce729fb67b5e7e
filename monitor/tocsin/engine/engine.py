"""One monitor's engine: holds events until their bin closes, then runs the watch over them."""

from dataclasses import replace
from typing import Literal

import msgspec
import numpy as np
import pyarrow as pa

from tocsin.calendars import CalendarRow
from tocsin.engine import eviction, feedback, findings, measures, packing, tallies, traces, views
from tocsin.engine.bins import Bins
from tocsin.engine.counters import Counters
from tocsin.engine.directory import KeyDirectory, TypeDirectory
from tocsin.engine.encoding import Encoded, Encoder, labels_in
from tocsin.engine.explain import Narrator
from tocsin.engine.naming import Names
from tocsin.engine.occasions import Occasions, covered
from tocsin.engine.pending import Pending
from tocsin.engine.places import EVENTS_TO_SIZE, Places
from tocsin.engine.sample import Sample
from tocsin.errors import UsageError
from tocsin.incident import Change, Incident
from tocsin.settings import Settings
from tocsin.units import format_span, from_datetime, to_datetime
from tocsin_connectors.batch import EventBatch
from tocsin_models.arrays import Bools, Ints
from tocsin_models.online import incidents
from tocsin_models.online.records import AREA, DOWN, GROUP, TOTAL, UP, Record, Records, Rules
from tocsin_models.online.watch import Block, Watch

_FORMAT = 2
_PLAIN: dict[str, object] = {"measure": "count", "group": [], "place": False}
_BINS_AT_ONCE = 16_384
_COUNTERS_A_KEY = 8  # on average, beyond which those longest silent are forgotten
_ROWS_AT_ONCE = 262_144
_BINS_OF_CONTEXT, _LONGEST_TRACE = 72, 4096
_RESOLUTIONS = {
    incidents.RECOVERED: "recovered",
    incidents.NEW_NORMAL: "new_normal",
    incidents.GONE: "gone",
}


class Engine:
    """The same events give the same incidents, however they are batched, and across a restore."""

    def __init__(
        self,
        settings: Settings,
        _saved: packing.Arrays | None = None,
        *,
        traced: bool = False,
        budget_share: float = 1.0,
        tallied: bool = False,
    ) -> None:
        """With `traced`, recent bins are kept for charts, and each change carries its key's.

        An engine that watches a part of a monitor has a `budget_share` of its false alarms. If it
        is `tallied`, its total raises no incident, and is handed out by `take_tallies` instead.
        """
        self._budget_share, self._tallied = budget_share, tallied
        self._tallies: list[tallies.Tally] = []
        notes = packing.unpack_json(_saved["notes"]) if _saved else {}
        if notes.get("shape", {}).get("bin") == "365d" and settings.bin == "1y":
            settings = replace(settings, bin="365d")  # what 1y meant when that was saved
        self.settings, self._traced = settings, traced
        self._bins = Bins(settings.bin_width, settings.timezone)
        self._pending = Pending()
        self._occasions = Occasions(settings, notes.get("occasions"), notes.get("mutes", []))
        if _saved:
            _require_fit(notes, self._shape())
        self._first_bin: int | None = notes.get("first_bin")
        self._evictions: int = notes.get("evictions", 0)
        self._open = {slot: Incident.from_dict(fields) for slot, fields in notes.get("open", [])}
        state = _saved or None
        if _saved and notes["format"] < _FORMAT:
            from tocsin_models.online.upgrade import from_format_1

            state = from_format_1(_saved, self._rules())
        self._watch = Watch(self._rules(), state)
        if traced:
            self._watch.readings.keep_journal()
        if tallied:
            self._watch.observers.append(self._note_tallies)
        columns = range(len(settings.key))
        self._keys = KeyDirectory(
            [
                packing.unpack_texts(f"key{n}", _saved).to_pylist() if _saved else [""]
                for n in columns
            ],
            dict(notes.get("groups", [])),
            self._watch.series.series["hash"],
            self._watch.series.in_use(),
        )
        counters = (_saved or {}).get("counters")
        self._counters = Counters(settings.bin_width, _COUNTERS_A_KEY * settings.max_keys, counters)
        self._types = TypeDirectory(notes.get("types", []))
        self._places, self._sample = Places(notes.get("places")), Sample(settings, _saved)
        self._names = Names(settings, self._watch, self._keys)
        self._encoder = Encoder(settings, self._watch, self._keys, self._types, self._places)
        self._narrator = Narrator(
            settings, self._bins, self._watch, self._names, self._types, self._sample
        )
        if _saved and notes["format"] < _FORMAT:
            for slot, incident in self._open.items():
                observed, expected = _saved["keys"][slot][["observed", "expected"]].tolist()
                self.take_over(replace(incident, observed=round(observed), expected=expected))
        if _saved and (pending := packing.unpack_batch(_saved, len(settings.key))):
            self._pending.add(self.needed(pending))

    @classmethod
    def restore(cls, settings: Settings, arrays: packing.Arrays, traced: bool = False) -> "Engine":
        """Go on from a snapshot. The bin, key columns and time zone must be as they were."""
        return cls(settings, arrays, traced=traced)

    def snapshot(self) -> packing.Arrays:
        """The whole state. The arrays are views, valid until the next call."""
        notes = {
            "format": _FORMAT,
            "shape": self._shape(),
            "first_bin": self._first_bin,
            "evictions": self._evictions,
            "types": self._types.names,
            "occasions": self._occasions.names,
            "mutes": msgspec.to_builtins(self._occasions.mutes),
            "groups": list(self._keys.groups.items()),
            "places": self._places.state,
            "open": [(slot, incident.to_dict()) for slot, incident in self._open.items()],
        }
        arrays = {
            "notes": packing.pack_json(notes),
            **self._watch.arrays(),
            **self._sample.arrays(),
        }
        if len(self._counters.records):
            arrays["counters"] = self._counters.records
        for position, names in enumerate(self._keys.names):
            arrays |= packing.pack_texts(f"key{position}", names)
        if self._pending.batches:
            arrays |= packing.pack_batch(EventBatch.concat(self._pending.batches))
        return arrays

    @property
    def state_bytes(self) -> int:
        """About the size of a snapshot."""
        return sum(array.nbytes for array in self._watch.arrays().values())

    @property
    def closed_until(self) -> int | None:
        """The end of the last closed bin, or None if none has closed."""
        return None if self._first_bin is None else self._bins.start(self._next_bin())

    def add(self, batch: EventBatch) -> Bools:
        """Hold these events. Returns which rows were refused because their bin has closed."""
        if len(batch.key) != len(self.settings.key):
            raise UsageError(
                f"the events have {len(batch.key)} key columns, not {len(self.settings.key)}"
            )
        closed = self.closed_until
        late = np.zeros(len(batch), bool) if closed is None else batch.time < closed
        batch = self.needed(batch)
        self._pending.add(batch.take(~late) if late.any() else batch)
        return late

    def needed(self, batch: EventBatch) -> EventBatch:
        """The batch with just the further fields that the engine reads."""
        key, wanted = self.settings.key, (*self.settings.group, *self.settings.explain)
        fields = {name: labels_in(batch, key, name) for name in wanted if name not in key}
        return replace(batch, fields=fields)

    def advance(self, watermark: int) -> list[Change]:
        """Close every bin that ends at or before the watermark."""
        return self._close_until(self._bins.index(watermark))

    def skip(self, until: int) -> list[Change]:
        """Close the bins that begin before `until` as not observed: none is judged or learned."""
        return self._close_until(self._bins.index(until - 1) + 1, observed=False)

    def finish(self, whole_until: int | None = None) -> list[Change]:
        """Close all bins that hold events. The last may be cut short, so it shows no drop.

        Nor do any that end after `whole_until`.
        """
        if not self._pending.batches:
            return []
        last = self._bins.index(self._pending.latest)
        cut = (
            last
            if whole_until is None
            else self._bins.index(min(whole_until, self._pending.latest))
        )
        return self._close_until(cut) + self._close_until(last + 1, whole=False)

    def steer(self, cohorts: feedback.Cohorts | None) -> None:
        """From the next bin on, use these cohorts as the Hawkes detector's priors, or none."""
        feedback.steer(self._watch, self._keys, cohorts)

    def mute(self, rows: list[CalendarRow]) -> bool:
        """From the next bin on, mute these spans in place of any before. Says if that is news."""
        until = self.closed_until or 0
        before, after = (
            [at for at in each if at.end > until] for each in (self._occasions.mutes, rows)
        )
        self._occasions.mutes = rows
        return before != after

    def teach(self, incident: Incident, verdict: str) -> None:
        """From the next bin on, take an incident as "real", or as "expected" of its series."""
        if (slot := self._slot_of(incident.key)) is not None:
            record = self._narrator.record_of(incident, self._first_bin or 0)
            last = self._watch.now - 1
            if incident.resolved_at:
                last = (
                    self._bins.index(from_datetime(incident.resolved_at))
                    - 1
                    - (self._first_bin or 0)
                )
            span = float(record["onset"]), float(last)
            self._watch.rarity.teach(slot, int(record["direction"]), span, verdict == "real")

    def take_over(self, incident: Incident) -> bool:
        """Go on with an open incident that another release raised, in place of any on its key.

        False if the key is unknown.
        """
        slot = self._slot_of(incident.key)
        if slot is None or (slot == TOTAL and self._tallied):
            return False
        self._watch.incidents.reopen(slot, self._narrator.record_of(incident, self._first_bin or 0))
        self._open[slot] = incident
        return True

    def dismiss(self, incident: Incident) -> None:
        """Drop an open incident that another release has already resolved."""
        if (slot := self._slot_of(incident.key)) is not None:
            self._watch.incidents.dismiss(slot, self._watch.now)
            self._open.pop(slot, None)

    def take_tallies(self) -> list[tallies.Tally]:
        """The start and total of each bin closed since the last call, unless that total is 0.

        A key with an incident of its own counts as usual. A bin that was not observed has None.
        Where there is an exposure, it follows the total.
        """
        taken, self._tallies = self._tallies, []
        return taken

    def open_incidents(self) -> list[Incident]:
        """The open incidents in order of firing, counted up to the last closed bin."""
        states = self._watch.incidents.series
        return [
            self._narrator.counted(incident, states[slot]) for slot, incident in self._open.items()
        ]

    def status(self) -> views.EngineStatus:
        """The monitor as a whole."""
        watch = self._watch
        areas = len(self._names.of_tier(AREA)) if self.settings.placed else 0
        return views.EngineStatus(
            keys=self._keys.count - len(self._keys.groups) - areas,
            evictions=self._evictions,
            buffered_rows=len(self._pending),
            bins_closed=watch.now,
            warmed=min(watch.now / watch.rules.warm_up, 1.0),
            thresholds=views.thresholds(self._watch),
            keys_come_and_go=bool(watch.forecast.shared["churning"]),
            areas=areas,
            unplaced=self._places.state["unplaced"],
            swapped=self._places.state["swapped"],
        )

    def notable(self, most: int) -> list[views.KeyView]:
        """The total, then the keys that are in an incident or nearest to one."""
        return views.notable(self._watch, most, self._names.key)

    def trace(self, key: dict[str, str], bins: int) -> traces.Trace | None:
        """A key's last closed bins (`{}` is the total), or None if the key is unknown."""
        slot = self._slot_of(key)
        return None if slot is None else self._trace(slot, bins)

    def search(self, text: str, most: int) -> list[dict[str, str]]:
        """Keys that hold the text, in any case: exact matches first, then the busiest."""
        slots, exact = self._keys.search(text)
        slots, exact = (
            each[self._watch.series.series["tier"][slots] != AREA] for each in (slots, exact)
        )
        order = np.lexsort((-self._watch.forecast.series["mean_rate"][slots], ~exact))[:most]
        return [self._names.key(slot) for slot in slots[order].tolist()]

    def _note_tallies(self, block: Block) -> None:
        self._tallies += tallies.tallies(block, self._watch)

    def _slot_of(self, key: dict[str, str]) -> int | None:
        return None if self._first_bin is None else self._names.slot(key)

    def _shape(self) -> dict[str, object]:
        """The settings that saved state depends on."""
        settings = self.settings
        bin = format_span(settings.bin_width)
        shape = {"bin": bin, "key": list(settings.key), "timezone": settings.timezone}
        later = {
            "measure": settings.measure,
            "group": list(settings.group),
            "place": settings.placed,
        }
        return shape | {name: value for name, value in later.items() if value != _PLAIN[name]}

    def _rules(self) -> Rules:
        settings = self.settings
        return Rules(
            bin_width=settings.bin_width,
            keyed=bool(settings.key),
            budget_bins=settings.budget_span / settings.bin_width / self._budget_share,
            horizon=settings.new_normal_bins,
            detectors=settings.detectors_in_use,
            paper_alpha=settings.alpha if settings.thresholds == "paper" else None,
            min_count=settings.min_count,
            min_ratio=settings.min_ratio,
            seed=settings.seed,
            directions={"up": (UP,), "down": (DOWN,), "both": (UP, DOWN)}[settings.direction],
            occasions=self._occasions.phases,
            # A share or a value needs no allowance: both of its parts are equally incomplete.
            delayed=settings.delayed and settings.measure == "count",
            group_columns=len(settings.group),
            placed=settings.placed,
            measure=measures.KINDS[settings.measure],
        )

    def _next_bin(self) -> int:
        return (self._first_bin or 0) + self._watch.now

    def _close_until(self, stop: int, observed: bool = True, whole: bool = True) -> list[Change]:
        if self._first_bin is None:
            if not self._pending.batches or self._bins.index(self._pending.earliest) >= stop:
                return []
            if not observed:
                self._pending.take_before(self._bins.start(stop))
                return []
            self._first_bin = self._bins.index(self._pending.earliest)
        changes: list[Change] = []
        while (first := self._next_bin()) < stop:
            spans = self._bins.spans(first, min(stop, first + _BINS_AT_ONCE))
            spans["whole"] = whole
            self._occasions.mark(spans)
            for run, mutes in self._occasions.runs(spans):
                batch = self._pending.take_before(run["end"][-1])
                if not observed:
                    run["length"], batch = 0, None
                self._close_spans(run, self._watched(batch, mutes), mutes, changes)
        return changes

    def _watched(self, batch: EventBatch | None, mutes: list[CalendarRow]) -> EventBatch | None:
        """The rows as the watch takes them."""
        batch = batch and measures.telling(batch, self.settings)
        # The total of a sharded monitor is given counts, which its parts have worked out.
        if batch and self.settings.measure == "counter" and batch.value is not None:
            batch = self._counters.counts(batch)
        return (
            batch.take(~covered(self._labels(batch), len(batch), mutes))
            if batch and mutes
            else batch
        )

    def _labels(self, batch: EventBatch) -> dict[str, pa.Array]:
        return dict(zip(self.settings.key, batch.key, strict=True)) | batch.fields

    def _muted_slots(self, mutes: list[CalendarRow]) -> Ints | None:
        """The keys that would seem silent, now that their rows have been taken out."""
        if not mutes or self.settings.measure != "count" or not all(row.key for row in mutes):
            return None
        slots = self._watch.series.in_use()
        slots = slots[self._watch.series.series["tier"][slots] != AREA]
        return np.extract(covered(self._names.columns(slots), len(slots), mutes), slots)

    def _close_spans(
        self,
        spans: Records,
        batch: EventBatch | None,
        mutes: list[CalendarRow],
        changes: list[Change],
    ) -> None:
        """Close these bins, in runs that stop where keys must be evicted."""
        times = np.empty(0, np.int64) if batch is None else batch.time
        bounds = np.searchsorted(times, np.append(spans["start"], spans["end"][-1]))
        rows_at_once = min(_ROWS_AT_ONCE, 4 * self.settings.max_keys + 1024)
        first = 0
        while first < len(spans):
            stop = int(np.searchsorted(bounds, bounds[first] + rows_at_once, side="right")) - 1
            if (unknown := self._muted_slots(mutes)) is not None:
                stop = min(stop, first + rows_at_once // (len(unknown) + 1))
            stop, run = max(stop, first + 1), None
            if batch is not None and bounds[stop] > bounds[first]:
                run = batch.take(slice(bounds[first], bounds[stop]))
                if self.settings.placed and not self._places.sized:
                    own = bounds[first : stop + 1] - bounds[first]
                    stop = min(stop, first + self._places.bins_to_size(run, own))
                    run = batch.take(slice(bounds[first], bounds[stop]))
            encoded = self._encoder.encode(run, bounds[first : stop + 1] - bounds[first], unknown)
            self._evictions += encoded.refused_keys
            stop = first + encoded.bins
            self._run(spans[first:stop], encoded, changes)
            if self._keys.count > self.settings.max_keys:
                self._evict(changes)
            first = stop

    def _run(self, spans: Records, encoded: Encoded, changes: list[Change]) -> None:
        watch = self._watch
        self._sample.offer(encoded, watch.now, watch.series.series["hash"])
        for news in watch.close(spans, encoded.events):
            self._tell(int(news["kind"]), int(news["slot"]), news["incident"], changes)
        self._sample.settle(watch.now)
        if self.settings.placed and encoded.run:
            self._places.count(encoded.run)
            if not self._places.sized and self._places.state["located"] >= EVENTS_TO_SIZE:
                self._places.size(*self._sample.some_places(EVENTS_TO_SIZE))

    def _tell(self, kind: int, slot: int, state: Record, changes: list[Change]) -> None:
        if slot == TOTAL and self._tallied:
            return  # Its incidents still keep a surge of all keys from firing on each.
        if kind == incidents.FIRED:
            incident = self._narrator.fired(slot, state, self._first_bin or 0)
            if earlier := self._take_over_from_member(slot, incident):
                started_at = min(earlier.started_at, incident.started_at)
                incident = replace(
                    incident, id=earlier.id, started_at=started_at, fired_at=earlier.fired_at
                )
            self._open[slot] = incident
            changes.append(self._change("updated" if earlier else "fired", incident, slot, state))
        elif slot not in self._open:
            return  # Its group has taken it over.
        elif kind in _RESOLUTIONS:
            incident = replace(
                self._narrator.counted(self._open.pop(slot), state),
                resolved_at=to_datetime(self._bins.start(self._next_bin())),
                resolution=_RESOLUTIONS[kind],
            )
            changes.append(self._change("resolved", incident, slot, state))
        else:
            self._open[slot] = self._narrator.explained(self._open[slot], slot, state)
            if kind == incidents.UPDATED:
                changes.append(self._change("updated", self._open[slot], slot, state))

    def _take_over_from_member(self, slot: int, incident: Incident) -> Incident | None:
        """A cause that spreads from a key to its group stays one incident."""
        if self._watch.series.series["tier"][slot] < GROUP:
            return None
        parents = self._watch.membership.parents
        for other, earlier in self._open.items():
            if earlier.direction == incident.direction and slot in parents[other]:
                return self._open.pop(other)
        return None

    def _change(
        self,
        kind: Literal["fired", "updated", "resolved"],
        incident: Incident,
        slot: int,
        state: Record,
    ) -> Change:
        if not self._traced:
            return Change(kind, incident)
        length = int(self._watch.now - state["onset"]) + 1
        trace = self._trace(slot, length + max(length, _BINS_OF_CONTEXT))
        identity = self._watch.series.series[slot]
        if incident.area and (rows := self._sample.rows_of(slot, identity, self._watch.now)):
            trace["map"] = findings.map_of(rows, incident.area, state)
        return Change(kind, incident, trace)

    def _trace(self, slot: int, bins: int) -> traces.Trace:
        origin = self._first_bin or 0
        trace = traces.trace(self._watch, self._bins, origin, slot, min(bins, _LONGEST_TRACE))
        if mutes := self._occasions.mutes_between(trace["start"][0], trace["start"][-1]):
            columns = self._names.columns(np.array([slot]))
            traces.mark_muted(trace, [row for row in mutes if covered(columns, 1, [row])[0]])
        return trace

    def _evict(self, changes: list[Change]) -> None:
        victims = eviction.choose(self._watch, self.settings.max_keys)
        states = self._watch.incidents.series
        for slot in victims[states["open"][victims]].tolist():
            self._tell(incidents.GONE, slot, states[slot], changes)
        self._watch.release(victims)
        self._keys.release(victims)
        self._evictions += len(victims)


def _require_fit(notes: dict[str, object], shape: dict[str, object]) -> None:
    if notes["format"] not in range(1, _FORMAT + 1):
        raise UsageError("the saved state was written by a newer Tocsin: upgrade to open it")
    saved = notes["shape"]
    assert isinstance(saved, dict)
    saved = _PLAIN | saved
    for name, value in (_PLAIN | shape).items():
        if saved[name] != value:
            raise UsageError(
                f"{name} is {value!r}, but the saved state was learned with {saved[name]!r}"
            )

"""From a slot to the key that users see, and back."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tocsin.engine import places
from tocsin.engine.directory import KeyDirectory
from tocsin.engine.encoding import group_hashes
from tocsin.engine.measures import significant
from tocsin.settings import Settings
from tocsin_models.arrays import Ints
from tocsin_models.online.records import AREA, GROUP, KEY, TOTAL
from tocsin_models.online.watch import Watch

_MOST_MEMBERS = 200


class Names:
    """The total is {}. A group has its column alone, and an area its cell's middle and width."""

    def __init__(self, settings: Settings, watch: Watch, keys: KeyDirectory) -> None:
        self._settings, self._watch, self._keys = settings, watch, keys

    def key(self, slot: int) -> dict[str, str]:
        """The key of the series in that slot."""
        settings, tier = self._settings, self._watch.series.series["tier"][slot]
        if slot == TOTAL:
            return {}
        if tier >= GROUP:
            return {settings.group[tier - GROUP]: self._keys.groups[slot]}
        if tier == AREA:
            circle = self._watch.circles.circles[slot]
            width = significant(circle[3] * places.EARTH_KM * 2**0.5, 2)
            return {settings.area_column: "{},{} {:g}km".format(*places.degrees(circle), width)}
        columns = zip(settings.key, self._keys.names, strict=True)
        return {column: names[slot] for column, names in columns}

    def slot(self, key: dict[str, str]) -> int | None:
        """The inverse of `key`, or None if there is no such series."""
        settings = self._settings
        if not key:
            return TOTAL
        if set(key) == set(settings.key):
            return self._keys.slot_of([key[name] for name in settings.key]) or None
        (column, value), *others = key.items()
        if column in settings.group and not others:
            hashes, _ = group_hashes(pa.array([value]), settings.group.index(column))
            return int(self._keys.find(hashes)[0]) or None
        return next((slot for slot in self._areas_near(value) if self.key(slot) == key), None)

    def of_tier(self, tier: int) -> Ints:
        """The slots of the keys, the areas, or one column's groups."""
        slots = self._watch.series.in_use()
        return np.extract(self._watch.series.series["tier"][slots] == tier, slots)

    def columns(self, slots: Ints) -> dict[str, pa.Array]:
        """What these keys and groups have in each column, themselves or through their parents."""
        settings, tiers = self._settings, self._watch.series.series["tier"][slots]
        columns = {
            name: pc.if_else(tiers == KEY, pa.array(values, pa.string()).take(slots), None)
            for name, values in zip(settings.key, self._keys.names, strict=True)
        }
        for column, name in enumerate(settings.group):
            groups = np.where(
                tiers == GROUP + column, slots, self._watch.membership.parents[slots, column]
            )
            distinct, at = np.unique(groups, return_inverse=True)
            values = [self._keys.groups.get(slot) for slot in distinct.tolist()]
            columns[name] = pa.array(values, pa.string()).take(at)
        return columns

    def members(self, group: int) -> list[dict[str, str]]:
        """The keys of a group, or the first of them."""
        series, slots = self._watch.series.series, self._watch.membership.members(group)
        born = (series["active_bins"][slots] > 0) & (series["born"][slots] < self._watch.now)
        slots = slots[born & (series["tier"][slots] == KEY)]
        keys = [self.key(slot) for slot in slots[:_MOST_MEMBERS].tolist()]
        return sorted(keys, key=lambda key: list(key.values()))

    def _areas_near(self, name: str) -> list[int]:
        try:
            north, east = map(float, name.partition(" ")[0].split(","))
        except ValueError:
            return []
        slots = self.of_tier(AREA)
        offsets = self._watch.circles.circles[slots, :3] - places.vectors(
            np.array(north), np.array(east)
        )
        return list(slots[abs(offsets).max(axis=1, initial=0) < 1e-6].tolist())

"""Whether a saved checkpoint still fits the config."""

import json
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tocsin.config import MonitorConfig
from tocsin.errors import UsageError
from tocsin_connectors.store import Saved

STATE_VERSION = 1

_MEANING = ("time", "key", "type", "count", "mark", "where", "timezone")
_SPELLING = ("time_format", "time_unit", "date_order", "decimal", "encoding", "id")
_MEASURE = ("exposure", "share", "value", "counter", "reported")
_IF_GIVEN = ("records", "format", "pattern", "weeks", *_MEASURE)
_RESPELLED = re.compile(r"-?\d+(?:\.0+|(?:\.\d+)?[eE]\+?\d+)|\[.*\]", re.DOTALL)
_MOST_SPELLINGS = 1000


def fingerprint(config: MonitorConfig) -> dict[str, Any]:
    """The choices that decide which events a monitor gets. They hold no address or secret."""
    source, columns = config.source, config.columns()
    choices = {name: getattr(columns, name) for name in (*_MEANING, *_SPELLING)}
    choices["where"] = sorted(columns.where)
    choices |= {name: value for name in _IF_GIVEN if (value := getattr(columns, name))}
    choices["avro"] = bool(source.avro_schema or source.registry)
    # Brokers and folders may move: the sources tell by themselves whether the data is the same.
    choices["source"] = f"file {Path(source.file).name}" if source.file else str(source)
    plain: dict[str, Any] = json.loads(json.dumps(choices))
    return plain


def resumable(name: str, config: MonitorConfig, saved: Saved | None) -> Saved | None:
    """The checkpoint to go on from, or None to start afresh. Raises UsageError if neither is safe.

    A monitor that has accepted nothing has nothing to lose, so mending its config makes it read
    its source again.
    """
    if saved is None:
        return None
    if saved.state["version"] > STATE_VERSION:
        raise UsageError(f"the state of monitor {name} is from a newer Tocsin: upgrade Tocsin")
    if ("partitions" in saved.state) != bool(config.shards):
        raise refusal(name, f"shards has been {'set' if config.shards else 'left out'}")
    if saved.state.get("rekey") != config.rekey:
        raise refusal(name, "rekey has changed")
    before, after = saved.state["config"], fingerprint(config)
    if before != after and not saved.state["events"]:
        return None
    for field in ("source", *_MEANING, *_MEASURE):
        if before.get(field) != after.get(field):
            old, new = (json.dumps(each.get(field), ensure_ascii=False) for each in (before, after))
            raise refusal(name, f"{field} was {old} and is now {new}")
    return saved


def stored_spellings(search: Callable[[str, int], list[dict[str, str]]]) -> list[str] | None:
    """The keys such as 503.0 and ["db"] of a state that took values as they were written.

    They must go on matching, or they would seem to fall silent. None stands for too many to list.
    """
    keys = (key for mark in (".0", "e", "[") for key in search(mark, sys.maxsize))
    found = {value for key in keys for value in key.values() if _RESPELLED.fullmatch(value)}
    return sorted(found) if len(found) <= _MOST_SPELLINGS else None


def refusal(name: str, cause: object) -> UsageError:
    """The error for state that no longer fits, with the ways to go on."""
    return UsageError(
        f"the saved state of monitor {name} does not fit the config: {cause}. Undo the change, "
        f"give the monitor a new name, or start once with tocsin run --reset {name} to learn afresh"
    )

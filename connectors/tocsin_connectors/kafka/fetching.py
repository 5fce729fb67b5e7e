"""What a reader asks of a client library, and what it gets back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol


@dataclass(frozen=True)
class Records:
    """Records of one partition, in the order of their offsets."""

    partition: int
    offsets: list[int]
    values: list[bytes | None]
    keys: list[bytes | None]
    """If only values were asked for, this and `timestamps` may be empty."""
    timestamps: list[int]
    """Milliseconds since 1970; -1 where a record has none."""

    def __len__(self) -> int:
        return len(self.offsets)

    def take(self, rows: slice) -> "Records":
        """Some of them."""
        offsets, values = self.offsets[rows], self.values[rows]
        return Records(self.partition, offsets, values, self.keys[rows], self.timestamps[rows])

    def extend(self, later: "Records") -> None:
        """Append the partition's next records."""
        self.offsets.extend(later.offsets)
        self.values.extend(later.values)
        self.keys.extend(later.keys)
        self.timestamps.extend(later.timestamps)


@dataclass(frozen=True)
class Gap:
    """Reading could not go on at `offset`, so events may have been missed."""

    partition: int
    reason: Literal["deleted", "recreated", "truncated"]
    """Retention deleted the offset; the topic is a new one; or the brokers lost its newest part."""
    offset: int
    resumed_at: int

    def __str__(self) -> str:
        cause = {
            "deleted": "has been deleted by retention",
            "recreated": "belongs to an earlier topic",
            "truncated": "lies beyond the end of the log",
        }[self.reason]
        return (
            f"offset {self.offset} of partition {self.partition} {cause}: "
            f"reading goes on at {self.resumed_at}"
        )


@dataclass(frozen=True)
class Fetched:
    """What one poll brought. A gap comes before any record that follows it."""

    records: list[Records] = field(default_factory=list)
    gaps: list[Gap] = field(default_factory=list)
    corrupt: list[tuple[int, int]] = field(default_factory=list)
    """The partition and offset of records that were skipped because they cannot be unpacked."""


class OffsetGoneError(Exception):
    """A partition no longer has the offset that was to be read next."""


class Fetcher(Protocol):
    """Fetches committed records. After any error it is closed, and another is made."""

    positions: dict[int, int]
    """The offset after all that polls have returned or passed over, in each assigned partition."""

    def assign(self, positions: Mapping[int, int]) -> None:
        """Read only these partitions, from these offsets."""

    def poll(self, timeout: float, max_records: int) -> Fetched:
        """The next records, within about `timeout` seconds."""

    def close(self) -> None:
        """Drop the connections."""

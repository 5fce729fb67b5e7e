"""Writes records to a one-node Kafka a whole batch at a time, in its own protocol (Produce, v3).

A client library takes about as much CPU to send a record as Tocsin takes to watch it. On two cores
that would leave the latency row measuring its sender.
"""

import socket
import struct
import time

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from crc32c import crc32c

from tests.benchmarks.speed.harness import require


def _varint(number):
    """Kafka's zigzag form, for 0 to 8,191."""
    doubled = 2 * number
    return bytes([doubled] if doubled < 128 else [doubled & 127 | 128, doubled >> 7])


_VARINTS = pa.array(map(_varint, range(8192)))


def _joined(*columns):
    return pc.binary_join_element_wise(*columns, b"")


def requests(values, partitions, size):
    """For each `size` values, their batches by partition: how many records, and their bytes."""
    groups = np.arange(len(values)) // size * (partitions.max() + 1) + partitions
    order = np.argsort(groups, kind="stable")
    _, firsts, counts = np.unique(groups[order], return_index=True, return_counts=True)
    values = values.cast(pa.binary()).take(order)
    offsets = _VARINTS.take(np.arange(len(order)) - firsts.repeat(counts))
    # No attributes, no delay, the offset, no key, the value, no headers.
    lengths = _VARINTS.take(pc.binary_length(values))
    bodies = _joined(b"\0\0", offsets, b"\1", lengths, values, b"\0")
    _, ends, data = _joined(_VARINTS.take(pc.binary_length(bodies)), bodies).buffers()
    ends, found = np.frombuffer(ends, np.int32), [{} for _ in range(0, len(order), size)]
    for first, count in zip(firsts.tolist(), counts.tolist(), strict=True):
        records = data[ends[first] : ends[first + count]].to_pybytes()
        found[order[first] // size][int(partitions[order[first]])] = count, records
    return found


def _batch(count, records):
    now = time.time_ns() // 1_000_000
    checked = struct.pack(">hiqqqhii", 0, count - 1, now, now, -1, -1, -1, count) + records
    return struct.pack(">qiibI", 0, len(checked) + 9, -1, 2, crc32c(checked)) + checked


class Sender:
    def __init__(self, address, topic):
        host, _, port = address.rpartition(":")
        self._socket = socket.create_connection((host, int(port)), timeout=60)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._answers = self._socket.makefile("rb")
        self._topics = struct.pack(">ih", 1, len(topic)) + topic.encode()

    def send(self, batches):
        """Return as soon as the broker has acknowledged one of `requests`."""
        parts = [struct.pack(">hhihhhi", 0, 3, 0, -1, -1, -1, 60_000), self._topics]
        parts.append(struct.pack(">i", len(batches)))
        for partition, contents in batches.items():
            parts += [struct.pack(">ii", partition, len(batch := _batch(*contents))), batch]
        request = b"".join(parts)
        self._socket.sendall(len(request).to_bytes(4) + request)
        answer = self._answers.read(int.from_bytes(self._answers.read(4)))
        outcomes = struct.iter_unpack(">ihqq", answer[8 + len(self._topics) : -4])
        codes = [code for _, code, _, _ in outcomes]
        require(codes == [0] * len(batches), f"the broker answered with the errors {codes}")

    def close(self):
        self._answers.close()
        self._socket.close()

"""Our splitting of Kafka's batches, against kafka-python's own."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from kafka.errors import CorruptRecordError
from kafka.record.default_records import DefaultRecordBatch, DefaultRecordBatchBuilder

from tocsin_connectors.kafka.batches import split_batch

PAYLOADS = st.none() | st.binary(max_size=9) | st.sampled_from([b"x" * 64, b"y" * 9000])
HEADERS = st.lists(st.tuples(st.text(max_size=3), PAYLOADS), max_size=2)
RECORDS = st.tuples(st.integers(1, 300), st.integers(0, 2**41), PAYLOADS, PAYLOADS, HEADERS)


def built(records, codec=0):
    """Offsets skip, as they do after compaction."""
    builder, offset = DefaultRecordBatchBuilder(2, codec, False, -1, -1, -1, 1 << 30), -1
    for step, timestamp, key, value, headers in records:
        builder.append(offset := offset + step, timestamp, key, value, headers)
    data = bytearray(builder.build())
    data[:8] = (10**12).to_bytes(8)
    return data


@given(st.lists(RECORDS, min_size=1, max_size=8), st.integers(0, 4), st.booleans())
def test_a_batch_splits_into_what_the_library_reads(records, codec, stamped_by_broker):
    data = built(records, codec)
    data[DefaultRecordBatch.ATTRIBUTES_OFFSET + 1] |= 8 * stamped_by_broker
    ours = split_batch(DefaultRecordBatch(data), 0)
    theirs = [(at.offset, at.key, at.value, at.timestamp) for at in DefaultRecordBatch(data)]
    assert list(zip(ours.offsets, ours.keys, ours.values, ours.timestamps, strict=True)) == theirs


@pytest.mark.parametrize(
    "spoil",
    [
        lambda data: data[:-2],
        lambda data: data + b"\0",
        lambda data: data.replace(b"\x0avalue", b"\x0cvalue", 1),
    ],
)
def test_records_that_do_not_fit_their_lengths_are_refused(spoil):
    data = built([(1, 0, b"key", b"value", [])] * 2)
    with pytest.raises(CorruptRecordError):
        split_batch(DefaultRecordBatch(spoil(data)), 0)

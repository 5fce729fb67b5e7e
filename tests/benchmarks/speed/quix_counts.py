"""A keyed window count in Quix Streams, run by the Python of its own environment.

Arguments: BROKER TOPIC RECORDS FOLDER. It prints the CPU seconds from its first record to its last,
and each closed window's key, start and count, as JSON.

It is spared all that it can be: it takes the records' own stamps, where Tocsin parses them from the
messages; it keeps its state on the local disk only; and it emits a window only when that closes.
"""

import json
import sys
import time

from quixstreams import Application


def main(address, topic, records, folder):
    app = Application(
        broker_address=address,
        consumer_group=f"{topic}-{time.time_ns()}",
        auto_offset_reset="earliest",
        auto_create_topics=False,
        use_changelog_topics=False,
        state_dir=folder,
        loglevel=None,
        consumer_extra_config={"enable.metrics.push": False, "fetch.queue.backoff.ms": 10},
        producer_extra_config={"enable.metrics.push": False},
    )
    windows, clock, seen = [], [], 0

    def note_record(_):
        nonlocal seen
        seen += 1
        if seen in (1, int(records)):
            clock.append(time.process_time())
        if seen == int(records):
            app.stop()

    def note_window(window, key, *_):
        windows.append((int(key), window["start"], window["value"]))

    events = app.dataframe(app.topic(topic)).update(note_record)
    events.tumbling_window(60_000, 30_000).count().final().update(note_window, metadata=True)
    app.run()
    print(json.dumps({"cpu": clock[1] - clock[0], "windows": windows}))


if __name__ == "__main__":
    main(*sys.argv[1:])

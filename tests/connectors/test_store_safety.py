"""Formats, refusals, locks and crashes."""

import random
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.connectors.samples import full_checkpoint, rows_of
from tocsin_connectors.store import Store, StoreError, StoreWriteError, schema, sqlite

WRITER = """
import itertools, sys
import numpy as np
from tocsin_connectors.batch import EventBatch
from tocsin_connectors.store import Checkpoint, Store
store = Store(sys.argv[1])
saved = store.load("m")
for step in itertools.count(saved.state["step"] + 1 if saved else 0):
    arrays = {"a": np.arange(200_000) + step}
    store.commit(Checkpoint("m", {"step": step}, arrays, history=[EventBatch(np.array([step]))]))
    print(step, flush=True)
"""

FULL_DISK = """
import resource, sys
import numpy as np
from tocsin_connectors.batch import EventBatch
from tocsin_connectors.store import Checkpoint, Store, StoreWriteError
store = Store(sys.argv[1])
values = np.random.default_rng(0).random(500_000)
checkpoint = Checkpoint("m", {}, {"a": values}, history=[EventBatch(np.arange(5))])
usual = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, usual[1]))
try:
    store.commit(checkpoint)
except StoreWriteError as error:
    print(error, store.load("m"))
resource.setrlimit(resource.RLIMIT_FSIZE, usual)
store.commit(checkpoint)
"""


@pytest.fixture
def path(tmp_path):
    """A closed store with one checkpoint."""
    with Store(tmp_path / "tocsin.db") as store:
        store.commit(full_checkpoint())
    return store.path


def run_sql(path, script):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)


def layout(path):
    with closing(sqlite3.connect(path)) as connection:
        return sorted(connection.execute("SELECT name, sql FROM sqlite_master"))


@contextmanager
def writer_process(path):
    command = [sys.executable, "-c", WRITER, path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline()
            yield process
        finally:
            process.kill()


def assert_refused(path, words):
    before = path.read_bytes()
    with pytest.raises(StoreError, match=words) as refusal:
        Store(path)
    assert str(path) in str(refusal.value)
    assert path.read_bytes() == before


def stored_sample(folder, version):
    """Written once by the code of its day, and never again. Its arrays are no engine's."""
    run_sql(folder / "old.db", Path(__file__).with_name(f"format_{version}.sql").read_text())
    return folder / "old.db"


@pytest.mark.parametrize("version", [1, 4, schema.current_format()])
def test_a_stored_sample_is_read_and_has_todays_tables(tmp_path, path, version):
    old = stored_sample(tmp_path, version)
    expected = full_checkpoint()
    with Store(old) as store:
        assert store.load("errors").state == expected.state
        np.testing.assert_equal(store.load("errors").arrays, expected.arrays)
        assert store.incidents()[0]["summary"] == expected.incidents[0]["summary"]
        assert [row.message.id for row in store.outbox.due("hook", 9)] == ["m0"]
        assert rows_of(next(store.history("errors"))) == rows_of(expected.history[0])
        assert store.rejects("errors")[0].payload == b"{\xff"
        assert store.document("errors", "cohorts").body == {"clusters": 2}
        store.commit(replace(full_checkpoint(1), epoch=1))
    assert layout(old) == layout(path)


def test_a_store_of_format_4_keeps_its_traces_and_what_workers_share(tmp_path):
    with Store(stored_sample(tmp_path, 4)) as store:
        assert store.traces("0" * 16) == list(full_checkpoint().traces.values())
        assert store.shards.epochs("errors") == {0: 1}
        assert store.shards.reports("errors")[0].body == {"events": 3}
        assert store.shards.tallies("errors", 0, 120, 9) == ([(0, 0, 6.0), (60, 0, None)], 120)
        assert store.lease("delivery", 1).renew()


def test_a_store_of_format_5_keeps_its_answers(tmp_path):
    with Store(stored_sample(tmp_path, 5)) as store:
        assert store.incidents()[0]["verdict"]["verdict"] == "real"
        assert [at["key"] for at in store.answers.mutes("errors")] == [{"rack": "r7"}]


def test_traces_from_before_they_were_compressed_survive_the_upgrade(path):
    run_sql(
        path,
        """
        DROP TABLE answers;
        DROP TABLE traces; CREATE TABLE traces (incident_id TEXT, kind TEXT, body TEXT);
        INSERT INTO traces VALUES ('a', 'fired', '{"start": [1]}');
        UPDATE tocsin_format SET version = 3
        """,
    )
    with Store(path) as store:
        assert store.traces("a") == [{"start": [1]}]


def test_migrations_run_once_in_order_and_all_or_not_at_all(path, monkeypatch):
    def step(statement):
        return lambda connection: connection.exec_driver_sql(statement)

    before = layout(path)
    steps = [*schema.MIGRATIONS, step("CREATE TABLE notes (a)"), step("ALTER TABLE missing ADD b")]
    monkeypatch.setattr(schema, "MIGRATIONS", steps)
    with pytest.raises(StoreError, match=f"older format {len(steps) - 1}"):
        Store(path, read_only=True)
    with pytest.raises(StoreWriteError):
        Store(path)
    assert layout(path) == before

    steps[-1] = step("ALTER TABLE notes ADD b")
    for _ in range(2):
        with Store(path) as store:
            assert store.load("errors").state["step"] == 0
    assert ("notes", "CREATE TABLE notes (a, b)") in layout(path)


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("UPDATE tocsin_format SET version = 99", "format 99.*upgrade Tocsin"),
        ("DELETE FROM tocsin_format", "damaged"),
        ("DROP TABLE tocsin_format", "not a Tocsin store"),
        ("DROP TABLE outbox", "damaged.*outbox"),
        ("UPDATE checkpoints SET state = '{}'", "damaged.*checksum"),
        ("UPDATE checkpoints SET state = x'ff'", "damaged"),
        ("DELETE FROM chunks WHERE name = 'keys'", "damaged.*checksum"),
        ("UPDATE chunks SET data = zeroblob(30)", "damaged.*checksum"),
        ("UPDATE chunks SET data = 5", "damaged"),
    ],
)
def test_a_newer_or_tampered_store_is_refused_untouched(path, script, words):
    run_sql(path, script)
    assert_refused(path, words)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda data: data[: len(data) // 2], "damaged"),
        (lambda data: data[:-1000], "damaged"),
        (lambda data: data[:8192] + b"\xff" * 8192 + data[16384:], "damaged"),
        (lambda data: b"\0" * 100 + data[100:], "damaged at its start"),
        (lambda data: b"time,key\n1,a\n", "not a Tocsin store"),
        (lambda data: b"\n", "not a Tocsin store"),
    ],
)
def test_a_broken_or_foreign_file_is_refused_untouched(path, spoil, words):
    path.write_bytes(spoil(path.read_bytes()))
    assert_refused(path, words)


def test_nothing_is_left_beside_another_programs_database(tmp_path):
    run_sql(tmp_path / "shop.db", "CREATE TABLE orders (id)")
    assert_refused(tmp_path / "shop.db", "not a Tocsin store")
    assert [file.name for file in tmp_path.iterdir()] == ["shop.db"]


def test_a_flipped_bit_is_noticed_or_harmless_to_the_checkpoint(path):
    sound = path.read_bytes()
    used = [place for place, byte in enumerate(sound) if byte]
    refusals = 0
    for place in random.Random(0).sample(used, 150):
        spoiled = bytearray(sound)
        spoiled[place] ^= 1 << place % 8
        copy = path.with_name(f"{place}.db")
        copy.write_bytes(spoiled)
        try:
            store = Store(copy)
        except StoreError:
            refusals += 1
            assert copy.read_bytes() == spoiled
        else:
            with store:
                assert store.load("errors").state == full_checkpoint().state
                np.testing.assert_equal(store.load("errors").arrays, full_checkpoint().arrays)
    assert refusals > 30


def test_damaged_history_and_traces_are_reported_when_they_are_read(path):
    run_sql(path, "UPDATE history SET data = zeroblob(99); UPDATE traces SET data = zeroblob(9)")
    with Store(path) as store:
        with pytest.raises(StoreError, match=r"damaged.*history"):
            list(store.history("errors"))
        with pytest.raises(StoreError, match=r"damaged.*trace"):
            store.traces("0" * 16)


def test_impossible_places_get_a_clear_message(tmp_path):
    with pytest.raises(StoreError, match="is a folder"):
        Store(tmp_path)
    with pytest.raises(StoreError, match="its folder exists"):
        Store(tmp_path / "missing" / "t.db")
    with pytest.raises(StoreError, match="no store at"):
        Store(tmp_path / "t.db", read_only=True)
    with pytest.raises(StoreError, match="or a postgresql:// URL") as refusal:
        Store("mysql://tocsin:hunter2@127.0.0.1/tocsin")
    assert "hunter2" not in str(refusal.value)
    assert list(tmp_path.iterdir()) == []


def test_a_second_writer_is_refused_by_any_name_and_readers_are_not(path):
    link = path.with_name("link.db")
    link.symlink_to(path)
    with writer_process(path):
        with pytest.raises(StoreError, match="in use by another Tocsin process"):
            Store(link)
        with Store(path, read_only=True) as reader:
            assert reader.load("m") is not None


def test_a_killed_writer_frees_the_lock_and_leaves_a_whole_checkpoint(path):
    moments = random.Random(1)
    for _ in range(3):
        with writer_process(path) as process:
            process.stdout.readline()
            time.sleep(moments.uniform(0, 0.05))
            process.kill()
            confirmed = [int(step) for step in process.stdout.read().split()]
        with Store(path) as store:
            saved = store.load("m")
            step = saved.state["step"]
            assert step >= max(confirmed, default=1)
            np.testing.assert_equal(saved.arrays["a"], np.arange(200_000) + step)
            assert [batch.time[0] for batch in store.history("m")] == list(range(step + 1))


def test_a_commit_that_finds_no_room_can_be_retried(path):
    done = subprocess.run([sys.executable, "-c", FULL_DISK, path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "cannot be written" in done.stdout
    assert done.stdout.endswith("None\n")
    with Store(path) as store:
        assert len(store.load("m").arrays["a"]) == 500_000
        assert [len(batch) for batch in store.history("m")] == [5]


def test_a_commit_that_finds_the_file_locked_can_be_retried(path, monkeypatch):
    monkeypatch.setattr(sqlite, "_BUSY_SECONDS", 0.05)
    with Store(path) as store, closing(sqlite3.connect(path)) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(StoreWriteError, match="locked"):
            store.commit(full_checkpoint(1))
        other.rollback()
        store.commit(full_checkpoint(1))
        assert len(store.incidents()) == len(store.rejects("errors")) == 2

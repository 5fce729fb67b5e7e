"""`tocsin store copy`."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from tests.connectors.samples import full_checkpoint
from tests.monitor.running import Site, Stream, heard, ids
from tests.servers.postgres import PASSWORD
from tocsin_connectors.store import Store, copying

pytestmark = pytest.mark.xdist_group("store")

SAMPLE = Path(__file__).parents[1] / "connectors" / "format_5.sql"


def dump(path):
    with closing(sqlite3.connect(path)) as database:
        tables = [table.name for table in copying._COPIED]
        return {at: sorted(database.execute(f"SELECT * FROM {at}"), key=repr) for at in tables}


def test_a_monitor_goes_on_in_postgres_and_back_with_the_same_incidents(
    cli, tmp_path, postgres, pgbouncer, webhook
):
    stream, site, calm = Stream(), Site(tmp_path / "moved"), Site(tmp_path / "calm")
    states = [site.state, pgbouncer.url(postgres.new_database()), tmp_path / "back.db"]
    cuts = [0, stream.row(155), stream.row(305), len(stream)]
    for number, state in enumerate(states):
        if number:
            assert [at for at in site.incidents() if not at["resolved_at"]]
            outcome = cli("store", "copy", site.state, state)
            assert (outcome.status, outcome.err) == (0, "")
        site.state = state
        site.configure({"state": str(state), "notify": {"webhook": [webhook.url]}})
        site.append(stream.messages(slice(cuts[number], cuts[number + 1])))
        with site.service():
            site.wait_for("events_total", cuts[number + 1])
            site.wait_delivered()
    calm.append(stream.messages())
    with calm.service():
        calm.wait_for_end(stream)
    assert site.incidents() == calm.incidents()
    assert heard(webhook, "fired") == ids(calm.incidents())
    assert len({body["id"] for body in webhook.bodies}) == len(webhook.bodies)
    with Store(site.state, read_only=True) as store:
        assert sum(map(len, store.history("errors"))) == len(stream)


def test_a_stored_sample_comes_back_row_for_row_and_takes_new_rows(cli, tmp_path, postgres):
    first, url, back = tmp_path / "first.db", postgres.new_store(), tmp_path / "back.db"
    with closing(sqlite3.connect(first)) as database:
        database.executescript(SAMPLE.read_text())
    before = dump(first)
    counts = json.loads(cli("store", "copy", first, url, "--json").out)["rows"]
    assert cli("store", "copy", url, back).status == 0
    assert dump(back) == dump(first) == before
    assert counts == {table: len(rows) for table, rows in before.items()}
    with Store(url) as store:
        store.commit(full_checkpoint(1))
        assert [at.offset for at in store.rejects("errors")] == [1, 0]


def test_a_copy_that_could_lose_something_is_refused(cli, tmp_path, postgres):
    first, url = tmp_path / "first.db", postgres.new_store()
    with Store(first) as store, Store(url) as other:
        store.commit(full_checkpoint())
        other.commit(full_checkpoint(1))
        assert "in use by another Tocsin" in cli("store", "copy", first, tmp_path / "new.db").err
    for source, target, words in [
        (first, url, "is not empty"),
        (url, url, "is not empty"),
        (first, first, "onto itself"),
        (tmp_path / "absent.db", url, "there is no store"),
    ]:
        outcome = cli("store", "copy", source, target)
        assert (outcome.status, words in outcome.err, PASSWORD in outcome.err) == (2, True, False)
    with Store(url) as other:
        assert other.load("errors").state["step"] == 1
    assert not (tmp_path / "new.db").exists()

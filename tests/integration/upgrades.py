"""The first release runs on real servers, is killed, and this one takes over its store.

Run by `make upgrades`, as it needs the git history and compiles both engines.
"""

import os
import subprocess
from pathlib import Path

import pytest

from tests.integration.workers import KeyedStream, Workers
from tests.monitor.running import PATIENCE
from tests.servers.process import wait_until
from tocsin.units import format_instant, to_datetime

FIRST_RELEASE = "53266ddd585bf8b0b96aa02782b5599e0235b62d"
STREAM = KeyedStream()
UPGRADE = 184  # while key 4 is silent, and six bins before key 2 surges


@pytest.fixture(scope="module")
def first_release(tmp_path_factory):
    """A module search path on which `tocsin` is that release."""
    folder, packages = tmp_path_factory.mktemp("release"), ("monitor", "models", "connectors")
    command = ["git", "-C", Path(__file__).parents[2], "archive", FIRST_RELEASE, *packages]
    archive = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    subprocess.run(["tar", "-xC", folder], input=archive, check=True)
    return os.pathsep.join(str(folder / name) for name in packages)


@pytest.mark.parametrize("history", ["30d", "10m"])
@pytest.mark.parametrize("shards", ["partition", None])
def test_incidents_stay_whole_and_detection_goes_on(
    first_release, tmp_path, kafka, postgres, monkeypatch, shards, history
):
    workers = Workers(tmp_path, kafka, postgres, 3, shards=shards, retention={"history": history})
    site = workers.site()
    workers.send(STREAM, STREAM.rows(0, UPGRADE))
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", first_release)
        with site.process():
            site.wait_ready()
            site.wait_for("events_total", workers.sent)
            wait_until(lambda: len(workers.incidents()) == 3, "the incidents", PATIENCE)
            *ended, still_open = sorted(workers.incidents(), key=lambda at: not at["resolved_at"])
    assert "rank" not in still_open  # so it was the first release that wrote it
    assert (still_open["key"], still_open["resolved_at"]) == ({"service": "4"}, None)

    workers.send(STREAM, STREAM.rows(UPGRADE, 330))
    with site.process():

        def all_over():
            found = workers.incidents()
            return len(found) >= 5 and all(each["resolved_at"] for each in found)

        wait_until(all_over, "the later incidents", PATIENCE)
    found = {each["id"]: each for each in workers.incidents()}
    assert [found.pop(each["id"]) for each in ended] == ended
    assert found.pop(still_open["id"])["resolution"] == "recovered"
    later = list(found.values())
    assert [each["key"] for each in later] == [{"service": "2"}, {"service": "3"}]
    assert later[0]["fired_at"] <= format_instant(to_datetime(STREAM.fleet.time_of(192)))

import json
import re
import socket
import tempfile

import pytest

from tests.monitor.running import Site, Stream
from tocsin.cli import demo


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def test_check_shows_the_first_events_and_what_would_be_set_aside_and_writes_nothing(site, cli):
    messages = Stream(10, surges=()).messages()
    site.append(
        [b'{"ts": "2024-10-04T09:00:00+09:00", "service": "db"}', b"{", *messages, messages[0]]
    )
    outcome = cli("check", site.config)
    assert outcome.status == 0
    assert re.search(r"2024-10-04T00:00:00Z +db", outcome.out)
    assert "bin 1m, false_alarms 1/365d, lateness 30s" in outcome.out
    assert "1 would be set aside as bad_json" in outcome.err
    assert "1 are too far out of order" in outcome.err
    assert json.loads(cli("check", site.config, "--json").out)["readable"] == len(messages) + 2
    assert sorted(site.config.parent.iterdir()) == [site.file, site.config]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (None, "events.jsonl does not exist"),
        ([b'{"ts": 1700000000, "servce": "a"}'], "no field 'service': did you mean 'servce'"),
        ([b"ts,host", b"1700000000,a"], "no column 'service'"),
    ],
)
def test_check_fails_with_one_message_if_nothing_can_be_read(site, cli, lines, cause):
    if lines:
        site.append(lines)
    outcome = cli("check", site.config)
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert cause in outcome.err


@pytest.mark.parametrize("command", ["run", "check", "incidents"])
def test_a_wrong_field_or_a_missing_config_gets_one_clear_message(site, cli, command):
    site.configure(bins="1m")
    for config, cause in [(site.config, "did you mean 'bin'"), (site.file, "cannot read the")]:
        outcome = cli(command, config)
        assert (outcome.status, outcome.err.count("\n"), outcome.out) == (2, 1, "")
        assert cause in outcome.err


def test_the_demo_finds_what_it_planted_beside_a_busy_port_and_leaves_nothing(
    cli, tmp_path, monkeypatch
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        busy = f"127.0.0.1:{taken.getsockname()[1]}"
        monkeypatch.setattr(demo, "_USUAL_ADDRESS", busy)
        first, again = (cli("demo", "--exit", "--seconds", seconds) for seconds in (0, 1))
        assert cli("demo", "--listen", busy).status == 2
    assert first.status == 0
    assert "simulated" in first.err
    assert re.search(r"http://127\.0\.0\.1:\d+/metrics", first.err)
    planted = re.findall(r"^  \w+ \d\d:\d\d  (\w+)", first.err, re.MULTILINE)
    assert len(planted) == 5
    assert re.search(r"fired +west .* of the excess has version=5.0", first.out)
    assert set(planted) <= set(re.findall(r"fired +(\w+)", first.out))
    assert again.out == first.out
    assert list(tmp_path.iterdir()) == []

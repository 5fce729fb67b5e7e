"""The README and the tutorials, followed as a reader would follow them.

In a tutorial, a `text` block is the output of the command before it. After a change to what Tocsin
prints, run these tests with TOCSIN_REWRITE_DOCS=1 and read the difference.
"""

import json
import os
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.monitor.running import Site, Stream
from tests.servers.browser import Tab, chromium
from tests.servers.process import MissingServerError, wait_until

ROOT = Path(__file__).parents[2]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
ADDRESS = re.compile(r"\b[A-Za-z0-9.-]*[A-Za-z.][A-Za-z0-9.-]*:\d{4,5}\b")
# CI runs make itself, and test_installation.py installs.
INSTALLING = ("make", ".", "pip", "git", "cd")


class Reader:
    """Saves a page's listings and runs its commands, with the tests' servers for the page's."""

    def __init__(self, folder, cli, running):
        self.site, self.outputs = Site(folder), []
        self.servers = {"127.0.0.1:9464": self.site.address}
        self._cli, self._running = cli, running
        self._serving, self._rows = False, 0

    def follow(self, name):
        page = ROOT / name
        text = page.read_text()
        as_run = FENCE.sub(lambda fence: self._take(fence, name), text)
        if os.environ.get("TOCSIN_REWRITE_DOCS"):
            page.write_text(text := as_run)
        assert as_run == text, "if the new output is right, run with TOCSIN_REWRITE_DOCS=1"

    def run(self, line):
        words = shlex.split(self._redirected(line), comments=True)
        match words:
            case ["python", *_]:
                self._python(words[1:])
            case ["tocsin", "run", config]:
                self._serve(config)
            case ["tocsin", "demo"]:
                self._tocsin(["demo", "--exit", "--seconds", "0", "--listen", "127.0.0.1:0"])
            case ["tocsin", command, *_] if command not in ("run", "demo"):
                self._tocsin(words[1:])
            case [program, *_]:
                assert program in INSTALLING, f"no test runs this: {line}"

    def incidents(self, config="tocsin.toml"):
        return list(map(json.loads, self._cli("incidents", config, "--json").out.splitlines()))

    def _take(self, fence, page):
        language, body = fence.groups()
        named = re.match(r"# (\w+\.(?:py|toml))\n", body)
        if language == "sh":
            for line in body.replace("\\\n", " ").splitlines():
                self.run(line)
        elif language == "toml":
            config = f'listen = "{self.site.address}"\n{self._redirected(body)}'
            Path(named[1] if named else "tocsin.toml").write_text(config)
        elif language == "python" and named:
            Path(named[1]).write_text(self._redirected(body))
        elif language == "python":
            self._python(["-c", self._redirected(body)])
        elif language == "text" and "tutorial" in page:
            lines = self.outputs[-1].replace(f"{Path.cwd()}/", "").strip("\n").splitlines()
            return "\n".join(["```text", *map(str.rstrip, lines), "```"])
        return fence[0]

    def _redirected(self, text):
        """An address for which the test has started no server is a KeyError."""
        return ADDRESS.sub(lambda address: self.servers[address[0]], text)

    def _python(self, words):
        target = Path(words[-1]) if words[-2:-1] in ([">"], [">>"]) else None
        command = [sys.executable, *(words[:-2] if target else words)]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        self.outputs.append(done.stdout)
        if target:
            with target.open("a" if words[-2] == ">>" else "w") as file:
                file.write(done.stdout)
            self._rows = len(target.read_text().splitlines())
            self._catch_up()

    def _tocsin(self, words):
        outcome = self._cli(*words)
        assert outcome.status == 0, outcome.err
        self.outputs.append(outcome.out)

    def _serve(self, config):
        self._running.close()
        self.site.config = Path(config)
        self._running.enter_context(self.site.process())
        self.site.wait_ready()
        self._serving = True
        self._catch_up()

    def _catch_up(self):
        if self._serving:
            self.site.wait_for("events_total", self._rows)


@pytest.fixture
def reader(tmp_path, monkeypatch, cli):
    with ExitStack() as running:
        reader = Reader(tmp_path / "reader", cli, running)
        monkeypatch.chdir(tmp_path / "reader")
        yield reader


@pytest.fixture
def connected(reader, kafka, alertmanager):
    """A reader who has Kafka and Alertmanager."""
    reader.servers |= {"127.0.0.1:9092": kafka.address, "127.0.0.1:9093": alertmanager.address}
    return reader


def paged(webhook):
    """The labels of the alerts that Alertmanager has passed on, once there are any."""
    bodies = wait_until(lambda: webhook.bodies, "a page")
    return [alert["labels"] for body in bodies for alert in body["alerts"]]


@pytest.mark.xdist_group("kafka")
def test_the_readme_replays_a_file_and_its_config_pages(connected, kafka, webhook):
    stream = Stream.ending_now(200, surges=[(2, 192, 8)])
    rows = (f"{time},{key}" for time, key in zip(stream.time, stream.key, strict=True))
    Path("events.csv").write_text("\n".join(["ts,service", *rows]))
    topic = kafka.create_topic()
    kafka.produce(topic, stream.messages())

    connected.follow("README.md")
    assert connected.outputs
    config = Path("tocsin.toml")
    config.write_text(config.read_text().replace('topic = "events"', f'topic = "{topic}"'))
    connected.run("tocsin check tocsin.toml")
    connected.run("tocsin run tocsin.toml")
    wait_until(lambda: "2" in [labels.get("service") for labels in paged(webhook)], "the surge")


def test_the_surveillance_tutorial_finds_the_series_and_the_missing_reports_and_maps_it(reader):
    reader.follow("docs/tutorial-surveillance.md")
    found = re.findall(r"'(\w+)'} (up|down)", reader.outputs[-1])
    assert found == [("riverside", "up"), ("market", "down")]
    with ExitStack() as opened:
        try:
            tab = opened.enter_context(
                Tab(opened.enter_context(chromium()), {"width": 560, "height": 800})
            )
        except MissingServerError as error:
            pytest.skip(str(error))
        page = tab.open(Path("burglaries.html").resolve().as_uri())
        page.locator(".incidents a", has_text="area 53.").click()
        assert page.locator(".map .events circle").count() > 20
        assert page.locator(".map .usual rect").count() > 100
        assert (tab.errors, [url for url in tab.requests if url.startswith("http")]) == ([], [])
        if os.environ.get("TOCSIN_REWRITE_DOCS"):
            page.locator(".map").screenshot(path=ROOT / "docs" / "images" / "map.png")


@pytest.mark.xdist_group("kafka")
def test_the_operations_tutorial_pages_for_the_same_incident_as_from_the_file(connected, webhook):
    connected.follow("docs/tutorial-operations.md")
    (incident,) = connected.incidents()
    assert incident["key"] == {"service": "checkout"}
    assert incident["resolved_at"]
    labels = paged(webhook)[0]
    expected = {"incident_id": incident["id"], "service": "checkout", "team": "payments"}
    assert expected.items() <= labels.items()


def test_the_cohort_tutorial_sees_a_host_join_the_worn_ones(reader):
    reader.follow("docs/tutorial-cohorts.md")
    (refit,) = reader.site.get("/api/cohorts").json()["refits"]
    assert sorted(cohort["size"] for cohort in refit["result"]["cohorts"]) == [6, 14]
    (finding,) = refit["result"]["findings"]
    assert "(host-05) moved" in finding["summary"]

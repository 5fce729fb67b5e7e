"""A service under test, in this process or in its own, and a simulated stream for it."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import urllib3
from prometheus_client.parser import text_string_to_metric_families

from tests.servers.process import free_port, wait_until
from tocsin.config import load_config
from tocsin.engine import Engine
from tocsin.service.service import Service
from tocsin.service.sources import Piece, Read
from tocsin.settings import Settings
from tocsin.units import DAY, MINUTE, SECOND
from tocsin_connectors.batch import EventBatch
from tocsin_connectors.store import Store
from tocsin_models.fleet import Fleet, Plant, Simulation, surge

# The first test to get that far may have to compile the engine.
PATIENCE = 500
START = 20_000 * DAY
SETTINGS = Settings("errors", ("service",), "1m", "1/365d")


def clock():
    return time.time_ns() // 1000


class Stream:
    """Six simulated services, with five events a minute each. A surge is (key, first, minutes)."""

    def __init__(self, minutes=400, surges=((0, 150, 10), (1, 300, 10)), start=START, rate=5):
        self.fleet = Fleet(6, minutes, MINUTE, start, median_rate=rate, rate_spread=0)
        plants = [Plant(key, first, surge(10.0, length)) for key, first, length in surges]
        events = Simulation(self.fleet, 1, plants).events()
        self.time, self.key = events.time, events.key
        self.count = None
        self.watermark = (self.time[-1] - 30 * SECOND) // MINUTE * MINUTE
        """Where the last event leaves it."""

    @classmethod
    def ending_now(cls, minutes, surges, rate=5):
        return cls(minutes, surges, (clock() // MINUTE - minutes) * MINUTE, rate)

    def __len__(self):
        return len(self.time)

    def row(self, minute):
        return int(np.searchsorted(self.time, self.fleet.time_of(minute)))

    def batch(self, rows=slice(None)):
        count = None if self.count is None else self.count[rows]
        return EventBatch(
            self.time[rows], (pa.array(self.key[rows]).cast(pa.string()),), count=count
        )

    def messages(self, rows=slice(None)):
        return list(map(message, self.time[rows].tolist(), self.key[rows].tolist()))

    def incidents(self):
        """What the engine alone finds, in the form of `outline`."""
        engine = Engine(SETTINGS)
        engine.add(self.batch())
        changes = engine.advance(int(self.watermark))
        resolved = [change.incident for change in changes if change.kind == "resolved"]
        return outline(incident.to_dict() for incident in [*resolved, *engine.open_incidents()])


class BatchSource:
    """A source of ready-made batches, for more events than are worth writing out."""

    def __init__(self, batches):
        self._batches = batches
        self._read = 0

    def read(self, paused):
        if (batch := next(self._batches, None)) is None:
            time.sleep(0.05)
            return Read([0], caught_up={0: clock()})
        self._read += len(batch)
        return Read([0], pieces=[Piece(0, batch, np.arange(self._read - len(batch), self._read))])

    def bookmark(self):
        return {"read": self._read}

    def committed(self):
        pass

    close = committed


def message(time, service):
    return f'{{"ts": {time}, "service": "{service}"}}'.encode()


def outline(incidents):
    """Incidents in one order, as JSON gives them back."""
    return sorted(
        json.loads(json.dumps(list(incidents))), key=lambda at: (at["fired_at"], at["id"])
    )


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{name}" = {toml(at)}' for name, at in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value)


def monitor_table(**changes):
    usual = {
        "source": {"file": "events.jsonl"},
        "time": "ts",
        "key": ["service"],
        "false_alarms": SETTINGS.false_alarms,
        "clock": "event",
    }
    return {name: value for name, value in (usual | changes).items() if value is not None}


class Site:
    """A folder with a config, and a client for the service that runs on it."""

    def __init__(self, folder):
        folder.mkdir(exist_ok=True)
        self.config = folder / "tocsin.toml"
        self.file = folder / "events.jsonl"
        self.state = folder / "tocsin.db"
        self.log = folder / "log.jsonl"
        self.address = f"127.0.0.1:{free_port()}"
        self.headers = {}
        self.configure()

    def configure(self, top=None, **monitor):
        usual = {"listen": self.address, "monitors": {"errors": monitor_table(**monitor)}}
        fields = (usual | (top or {})).items()
        self.config.write_text("".join(f"{name} = {toml(value)}\n" for name, value in fields))

    def append(self, messages):
        with self.file.open("ab") as file:
            file.write(b"".join(message + b"\n" for message in messages))

    def service(self, **options):
        """For a `with` block."""
        return Service(
            load_config(self.config), read_config=lambda: load_config(self.config), **options
        )

    @contextmanager
    def process(self):
        """`tocsin run`, killed at the end of the block."""
        command = [sys.executable, "-m", "tocsin", "run", self.config]
        with self.log.open("ab") as log, subprocess.Popen(command, stderr=log) as process:
            try:
                yield process
            finally:
                process.kill()

    def get(self, path, method="GET", **headers):
        url = f"http://{self.address}{path}"
        headers = self.headers | headers
        return urllib3.request(method, url, headers=headers, retries=False, timeout=60)

    def post(self, path, body=None, **headers):
        url, headers = f"http://{self.address}{path}", self.headers | headers
        return urllib3.request("POST", url, json=body, headers=headers, retries=False, timeout=60)

    def is_ready(self):
        try:
            return self.get("/-/ready").status == 200
        except urllib3.exceptions.HTTPError:
            return False

    def series(self, name, **labels):
        families = text_string_to_metric_families(self.get("/metrics").data.decode())
        return [
            sample
            for family in families
            for sample in family.samples
            if sample.name == f"tocsin_{name}" and labels.items() <= sample.labels.items()
        ]

    def metric(self, name, **labels):
        return sum(sample.value for sample in self.series(name, **labels))

    def wait_for(self, name, least, **labels):
        wanted = f"tocsin_{name}{labels} to reach {least}"
        wait_until(lambda: self.metric(name, **labels) >= least, wanted, PATIENCE)

    def wait_ready(self):
        wait_until(self.is_ready, "readiness", PATIENCE)

    def wait_for_end(self, stream):
        self.wait_for("events_total", len(stream))
        self.wait_for("watermark_timestamp_seconds", stream.watermark / SECOND)

    def wait_delivered(self):
        wait_until(lambda: not self.metric("delivery_pending_messages"), "delivery", PATIENCE)

    def incidents(self, monitor=None):
        with Store(self.state, read_only=True) as store:
            return outline(store.incidents(monitor))


def heard(webhook, kind):
    """The ids of the incidents of which a JSON webhook has had that kind of notice."""
    return {body["incident"]["id"] for body in webhook.bodies if body["kind"] == kind}


def ids(incidents):
    return {incident["id"] for incident in incidents}

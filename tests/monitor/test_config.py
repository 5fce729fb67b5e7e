import dataclasses
import re
from pathlib import Path

import pytest

from tocsin.config import (
    Config,
    MonitorConfig,
    NotifyConfig,
    RetentionConfig,
    SourceConfig,
    load_config,
)
from tocsin.errors import UsageError
from tocsin.refit_options import RefitConfig
from tocsin.settings import Settings
from tocsin_connectors.decode import Columns
from tocsin_connectors.kafka.security import KafkaSecurity
from tocsin_connectors.notify.targets import HttpTarget

MONITOR = '[monitors.errors]\nsource = { file = "events.jsonl" }\n'
KAFKA = '[monitors.errors]\nsource = { kafka = "127.0.0.1:9092", topic = "events", %s }\n'
REKEYED = """[monitors.%s]
source = { kafka = "127.0.0.1:9092", topic = "%s" }
key = "k"
shards = "partition"
rekey = "%s"
"""
DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture
def load(tmp_path):
    def write_and_load(text):
        (tmp_path / "tocsin.toml").write_text(text)
        return load_config(tmp_path / "tocsin.toml")

    return write_and_load


def test_fields_reach_the_engine_and_the_decoder(load):
    monitor = load(
        MONITOR + 'time = ["day", "hour"]\nkey = "service"\nbin = "1h"\ndetectors = ["scd"]\n'
        'timezone = "Asia/Tokyo"\nwhere = { level = ["error", 5], live = true }\nmin_ratio = 2'
    ).monitors["errors"]
    assert monitor.settings("errors") == Settings(
        "errors", ("service",), "1h", detectors=("scd",), timezone="Asia/Tokyo", min_ratio=2
    )
    where = (("level", "error"), ("level", "5"), ("live", "true"))
    assert monitor.columns() == Columns(
        ("day", "hour"), ("service",), where=where, timezone="Asia/Tokyo", loose_counts=True
    )


def test_every_setting_and_column_choice_for_a_stream_is_a_field():
    choices = {field.name for kind in (Settings, Columns) for field in dataclasses.fields(kind)}
    others = {"name", "fields", "sheet", "max_unreadable", "stored_spellings"}
    others |= {"measure", "loose_counts", "placed", "delayed"}  # which follow from the rest
    assert choices - set(MonitorConfig.__struct_fields__) == others


def test_paths_are_relative_to_the_file(load, tmp_path):
    config = load(MONITOR)
    assert config.state == str(tmp_path / "tocsin.db")
    assert config.monitors["errors"].source.file == str(tmp_path / "events.jsonl")
    source = load(KAFKA % 'security = { ca_file = "ca.pem" }').monitors["errors"].source
    assert source.security.ca_file == str(tmp_path / "ca.pem")


def test_the_environment_fills_in_values_and_cannot_add_fields(load, monkeypatch):
    monkeypatch.setenv("TEAM", 'a"\nbin = "${KEYS}')
    monkeypatch.setenv("KEYS", "500")
    labels = 'labels = { team = "${TEAM}", raw = "$${TEAM}" }'
    monitor = load(f'{MONITOR}max_keys = "${{KEYS}}"\n{labels}').monitors["errors"]
    assert monitor.labels == {"team": 'a"\nbin = "${KEYS}', "raw": "${TEAM}"}
    assert (monitor.max_keys, monitor.bin) == (500, "1m")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MONITOR + 'false_alarm = "1/d"', "did you mean 'false_alarms'"),
        (KAFKA % 'grup = "x"', "errors.source: the field 'grup' is unknown: did you mean 'group'"),
        (KAFKA % 'security = { pasword = "x" }', "did you mean 'password'"),
        (MONITOR + '[notify]\nwebhook = [{ uri = "x" }]', "did you mean 'url'"),
        ('[monitor.errors]\nbin = "1m"', "did you mean 'monitors'"),
        (MONITOR + 'shards = "partition"', "shards is for Kafka"),
        (KAFKA % 'group = "g"' + 'shards = "partition"', 'set state = "postgresql://'),
        (KAFKA % 'group = "g"' + 'rekey = "other"', "rekey is for a monitor with a key and shards"),
        ('worker_timeout = "1s"\n' + MONITOR, "worker_timeout must be 6s to 30m"),
        ('dask = "localhost"\n' + MONITOR, "must be tcp://HOST:PORT"),
        (MONITOR + "bin = 60", "monitors.errors.bin: write text in quotes"),
        (MONITOR + 'bin = "soon"', "monitors.errors: bin 'soon' is not a span"),
        (MONITOR + 'lateness = "-1s"', "lateness '-1s' is not a span"),
        (MONITOR + 'clock = "events"', "clock: choose 'event' or 'wall'"),
        (MONITOR + 'detectors = ["hawks"]', "did you mean 'hawkes'"),
        (MONITOR + 'labels = { "a b" = "c" }', "not a label name"),
        (MONITOR + 'retention = { history = "long" }', "retention: history 'long' is not a span"),
        (MONITOR + 'id = "${NOT_SET_ANYWHERE}"', "id: the environment variable NOT_SET_ANYWHERE"),
        (MONITOR + '[notify]\nwebhook = "http://127.0.0.1/"', "notify.webhook: write a list"),
        ('[monitors.errors]\nbin = "1m"', "monitors.errors: the field 'source' is missing"),
        ('[monitors.errors]\nsource = { kafka = "127.0.0.1:9092" }', "topic is missing"),
        (KAFKA % 'file = "x"', "write either"),
        ('token = ""\n' + MONITOR, "token must be"),
        ('listen = "everywhere"\n' + MONITOR, "write HOST:PORT"),
        (MONITOR + "where = { level = [] }", "where lists no value for level"),
        (MONITOR + 'where = { host.name = "a" }', 'put a dotted name in quotes: "host.name"'),
        (MONITOR + 'mark = ""', "mark has an empty name"),
        (MONITOR + 'key = ["a", ""]', "key has an empty name"),
        (KAFKA % 'client = "rdkafka"', "client: choose 'confluent' or 'kafka-python'"),
        (KAFKA % 'group = ""', "group is empty"),
        (KAFKA % 'group = "g"' + 'encoding = "cp1251"', "encoding is for a file"),
        (KAFKA % 'avro_schema = "a", avro_registry = "b"', "exclude each other"),
        (REKEYED % ("a", "x", "r") + REKEYED % ("b", "y", "r"), "rekey of monitor a"),
        (REKEYED % ("a", "x", "r") + REKEYED % ("b", "r", "s"), "rekey of monitor a"),
        (MONITOR + '[monitors.errors.refits.a]\nmodel = "dmhp"\nclusters = "many"',
         "clusters: choose 'auto' or a whole number"),
        ('token = "${TOKEN:-none}"\n' + MONITOR, "token: write ${NAME}"),
        ('state = ""\n' + MONITOR, "state is empty"),
        ('external_url = "http://[host"\n' + MONITOR, "external_url must be like"),
        ('external_url = "http://host/?a=b"\n' + MONITOR, "external_url must be like"),
        ("", "there is no monitor"),
        ("state = ", "is not valid TOML"),
    ],
)  # fmt: skip
def test_a_wrong_config_gets_one_line_that_names_the_place_and_the_fix(load, text, message):
    with pytest.raises(UsageError, match=re.escape(message)) as refusal:
        load(text)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    "text",
    [
        'token = "hunter2 hunter2"\n' + MONITOR,
        'external_url = "https://me:hunter2@example.org"\n' + MONITOR,
        KAFKA % 'security = { password = "hunter2" }',
        KAFKA % 'security = { pasword = "hunter2" }',
        'token = "${hunter2"\n' + MONITOR,
        MONITOR + '[notify]\nslack = ["hooks.example.org/hunter2"]',
    ],
)
def test_a_refusal_quotes_no_secret(load, text):
    with pytest.raises(UsageError) as refusal:
        load(text)
    assert "hunter2" not in str(refusal.value)


def test_a_printed_config_shows_no_secret(load):
    config = load('token = "hunter2"\n' + KAFKA % 'avro_registry = "http://me:hunter2@127.0.0.1"')
    source = config.monitors["errors"].source
    assert "hunter2" not in f"{config} {config!r} {config.monitors} {source} {source!r}"


@pytest.mark.parametrize(
    ("page", "tables"),
    [
        ("configuration.md", [Config, MonitorConfig, SourceConfig, RetentionConfig]),
        ("alerts.md", [NotifyConfig, HttpTarget]),
        ("kafka.md", [KafkaSecurity]),
        ("refits.md", [RefitConfig]),
    ],
)
def test_the_manual_lists_every_field_once_and_no_other(page, tables):
    listings = re.findall(r"^\| Field \|.*\n((?:\|.*\n)+)", (DOCS / page).read_text(), re.MULTILINE)
    cells = [row.split("|")[1] for listing in listings for row in listing.splitlines()]
    listed = re.findall(r"`(\w+)`", " ".join(cells))
    assert sorted(listed) == sorted(name for table in tables for name in table.__struct_fields__)


def test_the_examples_in_the_manual_load(load, monkeypatch):
    manual = (DOCS / "configuration.md").read_text()
    for name in re.findall(r"\$\{(\w+)\}", manual):
        monkeypatch.setenv(name, "http://127.0.0.1/secret")
    examples = re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)
    assert examples
    for example in examples:
        assert load(example).monitors

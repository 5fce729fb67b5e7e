import io
import json
import shlex
import subprocess
import sys
from datetime import timedelta

import pytest

from tests.connectors import forms
from tocsin.settings import default_false_alarms
from tocsin_connectors.files import sorting, text

QUAKES = "quakes/usgs_japan_m45_2000_2026.csv"


def arguments(flags):
    return [f"--{name.replace('_', '-')}={value}" for name, value in flags.items()]


def incidents(outcome):
    assert outcome.status == 0, outcome.err
    return [json.loads(line) for line in outcome.out.splitlines()]


@pytest.fixture
def replay(cli, tmp_path):
    def run(content, *more):
        (tmp_path / "events.csv").write_text(content)
        return cli("replay", tmp_path / "events.csv", *arguments(forms.FLAGS), *more)

    return run


def test_the_surge_is_reported_with_what_was_chosen_and_a_closing_line(replay):
    outcome = replay(forms.PLAIN, "--json")
    (found,) = [at for at in incidents(outcome) if at["key"]]
    assert (found["key"], found["direction"]) == ({"unit": "007"}, "up")
    assert (found["started_at"], found["fired_at"]) == (
        "2024-03-13T12:00:00Z",
        "2024-03-13T13:00:00Z",
    )
    chosen, closing = outcome.err.splitlines()
    assert chosen == f"chose --bin 1h --false-alarms {default_false_alarms('1h')}"
    assert closing.startswith(f"{sum(row[2] for row in forms.ROWS):,} events, 4 keys, 4 days")


@pytest.mark.parametrize("form", forms.FORMS)
def test_every_form_gives_identical_incidents(form, cli, replay, tmp_path):
    paths, flags = forms.save(form, tmp_path)
    zone = flags.get("timezone", "UTC")
    expected = incidents(replay(forms.PLAIN, "--json", "--timezone", zone))
    assert incidents(cli("replay", *paths, *arguments(flags), "--json")) == expected != []


def test_a_file_that_is_sorted_on_disk_gives_identical_incidents(replay, monkeypatch):
    expected = incidents(replay(forms.PLAIN, "--json"))
    monkeypatch.setattr(text, "BLOCK_SIZE", 1000)
    monkeypatch.setattr(sorting, "MEMORY", 2000)
    assert incidents(replay(forms.table_text(rows=forms.ROWS[::-1]), "--json")) == expected


@pytest.mark.parametrize(
    "stamp", ["2024-03-15", "2124-03-10", "1970-01-01", "0001-01-01", "9999-12-31"]
)
def test_a_stray_stamp_is_set_aside_and_changes_nothing(replay, stamp):
    outcome = replay(forms.PLAIN + f"{stamp},007,1,1\n", "--json")
    assert f"set aside 1 row stamped far from all the rest: {stamp}" in outcome.err
    assert incidents(outcome) == incidents(replay(forms.PLAIN, "--json"))


def test_rows_with_a_count_of_zero_show_a_silence(replay):
    end = forms.ROWS[-1][0]
    zeros = [(end + timedelta(hours=hour), "7", 0, 1) for hour in range(1, 9)]
    found = incidents(replay(forms.table_text(rows=forms.ROWS + zeros), "--json"))
    assert ({}, "down") in [(at["key"], at["direction"]) for at in found]


@pytest.mark.parametrize("key", ['a"b', "two\nlines", "<script>", "=1+1", "\x1b[2J"])
def test_awkward_keys_stay_text_in_json_and_in_the_terminal(replay, key):
    rows = [(at, key if unit == "007" else unit, *rest) for at, unit, *rest in forms.ROWS]
    found = incidents(replay(forms.table_text(rows=rows), "--json"))
    assert {"unit": key} in [at["key"] for at in found]
    lines = replay(forms.table_text(rows=rows)).out.splitlines()
    assert len(lines) == 1 + len(found)
    assert all(map(str.isprintable, lines))
    assert repr(key)[1:-1] in "".join(lines)


def test_a_key_that_the_terminals_code_page_lacks_is_spelled_out(replay, monkeypatch):
    monkeypatch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), "cp1251"))
    assert replay(forms.PLAIN.replace(",007,", ",Zürich,")).status == 0
    assert rb"Z\xfcrich" in terminal.buffer.getvalue()


def test_the_flags_of_the_settings_reach_the_engine(replay):
    found = incidents(replay(forms.PLAIN, "--json", "--name", "x", "--detectors", "rate"))
    assert {(at["monitor"], *at["detectors"]) for at in found} == {("x", "rate")}
    assert incidents(replay(forms.PLAIN, "--json", "--min-ratio", "50")) == []


def test_data_that_ends_within_the_warm_up_gets_a_warning_that_says_how_far_it_came(cli, tmp_path):
    def warnings(minutes):
        rows = (f"2024-01-01T{minute // 60:02}:{minute % 60:02}Z\n" for minute in range(minutes))
        (tmp_path / "short.csv").write_text("time\n" + "".join(rows))
        outcome = cli("replay", tmp_path / "short.csv", "--bin", "1m")
        return [line for line in outcome.err.splitlines() if line.startswith("warning")]

    (warning,) = warnings(30)
    assert "50% of the way through the warm-up" in warning
    assert warnings(60) == []


def test_week_numbers_are_shown_as_week_numbers(cli, tmp_path):
    rows = (f"{week},{200 if week == 150 else 20 + week % 5}\n" for week in range(1, 200))
    (tmp_path / "weekly.csv").write_text("week,cases\n" + "".join(rows))
    outcome = cli("replay", tmp_path / "weekly.csv", "--count", "cases")
    header, row = outcome.out.splitlines()
    assert header.startswith("fired (week)")
    assert row.startswith("151 ")


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("", [], "is empty"),
        (forms.PLAIN, ["--key", "uint"], "no column 'uint': did you mean 'unit'?"),
        (forms.PLAIN, ["--where", "unit"], "COL=VALUE"),
        (forms.PLAIN, ["--bin", "hourly"], "not a span"),
        (forms.PLAIN, ["--detectors", "hawks"], "did you mean 'hawkes'?"),
        (forms.PLAIN, ["--timezone", "Mars"], "timezone 'Mars' is unknown"),
        ("time,unit,n,size\n0001-01-01,a,1,\n9999-12-31,a,1,\n", ["--bin", "1s"], "the limit is"),
        ("time,unit,n,size\n0001-01-01,a,1,\n9999-12-31,a,1,\n", [], "edge of the calendar"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_input_gets_one_clear_message(replay, content, flags, message):
    outcome = replay(content, *flags)
    assert (outcome.status, outcome.out) == (2, "")
    (line,) = outcome.err.splitlines()
    assert line.startswith("error: ")
    assert message in line


def test_help_loads_no_heavy_library():
    code = "import sys, tocsin.cli.replay; print({'numpy', 'pyarrow', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_replay_as_its_own_process_loads_no_library_that_it_does_not_use(replay, tmp_path):
    expected = replay(forms.PLAIN, "--json").out
    code = "import sys, tocsin.cli\ntry: tocsin.cli.main()\nfinally: print(*sys.modules)"
    flags = [*arguments(forms.FLAGS), "--json", "--report", tmp_path / "report.html"]
    command = [sys.executable, "-c", code, "replay", tmp_path / "events.csv", *flags]
    *found, modules = subprocess.check_output(command, text=True).splitlines()
    assert found == expected.splitlines()
    assert not {"pandas", "scipy.linalg", "sklearn", "kafka", "sqlalchemy"} & set(modules.split())


def test_the_foreshocks_are_reported_and_an_incident_is_open_at_the_great_quake(cli, data):
    found = incidents(cli("replay", data / QUAKES, "--time", "time", "--bin", "1h", "--json"))
    surges = [at for at in found if at["direction"] == "up"]
    assert any(at["fired_at"].startswith("2011-03-09") for at in surges)
    assert any(
        at["fired_at"] <= "2011-03-11T06:46" and (at["resolved_at"] or "9") > "2011-03-11T06:46"
        for at in surges
    )
    assert [at["fired_at"] for at in found] == sorted(at["fired_at"] for at in found)


@pytest.mark.parametrize("detector", ["scd", "bernstein", "hawkes"])
def test_each_detector_alone_reports_march_2011(cli, data, detector):
    flags = ["--time", "time", "--bin", "1h", "--detectors", detector, "--json"]
    found = incidents(cli("replay", data / QUAKES, *flags))
    march = [at for at in found if "2011-03-09" <= at["fired_at"] < "2011-04"]
    assert ("up", [detector]) in [(at["direction"], at["detectors"]) for at in march]


@pytest.mark.parametrize(
    ("command", "closing"),
    [
        (
            "crime/chicago_aggravated_assaults_2010_2019.csv --time date --key district --bin 1h",
            "148,636 events, 23 keys",
        ),
        (
            "crime/nypd_shootings_2006_2019.csv --time OCCUR_DATE,OCCUR_TIME "
            "--key BORO --id INCIDENT_KEY",
            "16,862 events, 5 keys",
        ),
        (
            "crime/vancouver_crime_2020.csv --time YEAR,MONTH,DAY,HOUR,MINUTE --key TYPE",
            "37,519 events, 11 keys",
        ),
        (
            "ops/lanl_failures_1996_2005.csv --time 'Prob Started' --key System",
            "23,739 events, 23 keys",
        ),
        ("ops/titan_gc_summary_loc.csv --time last --where dead=TRUE", "5,089 events"),
        ("nab/realKnownCause/nyc_taxi.csv --count value", "156,219,716 events"),
        ("nab/realTweets/Twitter_volume_CVS.csv --count value", "5,701 events"),
        (
            "outbreaks/surveillance_weekly.csv --time week --key series --count count",
            "7,178 events, 16 keys",
        ),
        ("outbreaks/husO104Hosp.csv --time dHosp", "630 events"),
        ("recurrent/coal.csv --time date", "191 events, 1 key, 111 years"),
        ("recurrent/valveSeat.csv --time time --time-unit d --where status=1", "48 events"),
        ("recurrent/cgd.csv --time tstop --time-unit d --where status=1", "76 events"),
    ],
    ids=lambda value: value.split()[0],
)
def test_real_files_are_read_whole_with_column_flags_alone(cli, data, command, closing):
    file, *flags = shlex.split(command)
    outcome = cli("replay", data / file, *flags)
    assert outcome.status == 0, outcome.err
    assert outcome.err.splitlines()[-1].startswith(closing)
    assert "set aside" not in outcome.err


def test_the_time_that_a_change_feed_always_has_is_chosen(cli, tmp_path):
    lines = [
        json.dumps(
            {
                "after": {"created": 1_700_000_000 + n} if n % 5 else None,
                "ts_ms": 1_700_000_000_000 + n,
            }
        )
        for n in range(20)
    ]
    (path := tmp_path / "changes.jsonl").write_text("\n".join(lines))
    assert "chose --time ts_ms" in cli("replay", path).err

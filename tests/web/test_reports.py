"""Each kind of report, written by its command and opened in Chromium. The data is simulated."""

import json

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from tests.monitor.running import Stream
from tests.servers.browser import PHONE, Tab
from tests.web.samples import FORMULA, MARKUP, blocks_of, csv_rows, painted
from tocsin_models.cox import Component, simulate
from tocsin_models.hawkes import simulate_hawkes

pytestmark = pytest.mark.xdist_group("reports")

KEYS = [MARKUP, FORMULA, "-1+1", "@a", "+b", "plain"]
TIMED = ["--time", "at"]
KEYED = [*TIMED, "--key", "unit"]
LIVES = ["--duration", "age", "--status", "failed", "--covariates", "make,load", "--key", "unit"]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    stream = Stream()
    at, unit = pd.to_datetime(stream.time, unit="us"), np.array(KEYS)[stream.key]
    pd.DataFrame({"at": at, "unit": unit}).to_csv(folder / "surges.csv", index=False)

    days = [simulate_hawkes(1, 0.6, 24, end=60, random_state=seed).times for seed in range(6)]
    frame = pd.DataFrame(
        {
            "at": pd.to_datetime(20_000 + np.concatenate(days), unit="D"),
            "unit": np.repeat(KEYS, [len(each) for each in days]),
        }
    )
    frame["kind"] = np.random.default_rng(0).choice([MARKUP, "b"], len(frame))
    frame.to_csv(folder / "echoes.csv", index=False)

    design = np.random.default_rng(0).integers(2, size=(300, 2))
    units = simulate([Component(1.0, [1.0, 0.0], "weibull", 1.0, 2.0, (1, 3))], design, seed=1)
    lives = {"age": units.duration, "failed": units.failed.astype(int), "load": design[:, 1]}
    lives |= {"make": np.where(design[:, 0], MARKUP, "0a"), "unit": [MARKUP, *range(299)]}
    pd.DataFrame(lives).to_csv(folder / "lives.csv", index=False)
    return folder


@pytest.fixture
def write(cli, files, tmp_path):
    """Run a command with --report. Gives the report and what --json printed."""

    def run(command, file, *flags):
        path = tmp_path / "report.html"
        outcome = cli(*command.split(), files / file, *flags, "--json", "--report", path)
        assert outcome.status == 0, outcome.err
        return path, [json.loads(line) for line in outcome.out.splitlines()]

    return run


@pytest.mark.parametrize(
    ("command", "file", "flags", "charts"),
    [
        ("replay", "surges.csv", [*KEYED, "--bin", "1m"], ["All events per"]),
        ("test scd", "echoes.csv", [*KEYED, "--bin", "1h", "--replicates", 99], [" h before"]),
        ("test bernstein", "echoes.csv", KEYED, ["Events per"]),
        ("fit hawkes", "echoes.csv", [*TIMED, "--type", "kind"], ["intensity", "Rescaling plot"]),
        ("fit rkmeans", "echoes.csv", [*KEYED, "--clusters", 2, "--bootstrap", 9], ["Cumulative"]),
        ("fit dmhp", "echoes.csv", [*KEYED, "--type", "kind", "--clusters", 1], ["impact"]),
        (
            "fit cox",
            "lives.csv",
            [*LIVES, "--max-clusters", 2, "--restarts", 1],
            ["Survival", "Hazard", "Evidence", "indices"],
        ),
    ],
)
def test_a_report_draws_itself_from_one_file_and_shows_markup_as_text(
    browser, write, files, command, file, flags, charts
):
    path, _ = write(command, file, *flags)
    with Tab(browser, PHONE) as tab:
        page = tab.open(path.as_uri())
        drawn = painted(page)
        assert all(drawn.values()), drawn
        assert all(any(words in title for title in drawn) for words in charts), drawn
        assert MARKUP in page.locator("main").text_content()
        assert page.locator("img").count() == 0
        assert (tab.errors, tab.requests, tab.overflow()) == ([], [path.as_uri()], 0)
        assert f"tocsin {command} {file} " in page.locator("footer").text_content()
    assert str(files) not in path.read_text(encoding="utf-8")


def test_an_incident_of_a_replay_has_its_own_address_and_its_key_s_true_counts(browser, write):
    path, incidents = write("replay", "surges.csv", *KEYED, "--bin", "1m")
    incident = next(each for each in incidents if each["key"] == {"unit": MARKUP})
    with Tab(browser) as tab:
        page = tab.open(path.as_uri())
        page.locator(".incidents a", has_text=incident["summary"]).click()
        assert page.url.endswith(f"#incident-{incident['id']}")
        page.reload()
        expect(page.locator("h1:visible")).to_contain_text(f"{MARKUP} rose to")
        assert list(painted(page).values()) == [True] * 3
        _, *rows = csv_rows(tab.download(page.get_by_label("CSV: Events per minute")))
        page.get_by_text("The whole report").click()
        expect(page.locator("h1:visible")).to_have_text("Replay of surges.csv")
        assert tab.errors == []
    stream = Stream()
    minutes = pd.to_datetime(stream.time[stream.key == 0], unit="us", utc=True).floor("min")
    assert len(rows) > 80
    assert [int(row[1]) for row in rows] == [(minutes == row[0]).sum() for row in rows]


def test_a_table_can_be_sorted_and_saved_without_formulas(browser, write):
    path, (result,) = write("fit rkmeans", "echoes.csv", *KEYED, "--clusters", 1, "--no-intervals")
    with Tab(browser) as tab:
        table = tab.open(path.as_uri()).locator("tocsin-table", has_text="Members")
        for _ in range(2):
            table.get_by_role("button", name="Unit").click()
        expect(table.locator("td").first).to_have_text("plain")
        header, *rows = csv_rows(tab.download(table.get_by_label("CSV: Members")))
    assert header == ["Unit", "Cluster", "Probability"]
    assert set(result["labels"]) == set(KEYS)
    assert {row[0] for row in rows} == {MARKUP, f"'{FORMULA}", "'-1+1", "'@a", "'+b", "plain"}


def test_a_report_changes_nothing_that_is_printed(cli, files, tmp_path):
    command = ["replay", files / "surges.csv", *KEYED]
    assert cli(*command, "--report", tmp_path / "out.html").out == cli(*command).out != ""


def test_a_report_passes_warnings_on_to_its_reader(browser, write):
    path, incidents = write("replay", "surges.csv", *KEYED, "--bin", "1d")
    with Tab(browser) as tab:
        page = tab.open(path.as_uri())
        expect(page.locator(".notice")).to_contain_text("before a baseline was learned")
        expect(page.locator(".empty")).to_have_text("No incident")
        assert (incidents, tab.errors) == ([], [])


def test_keys_are_listed_by_p_value_with_the_command_s_own_figures(write):
    path, (result,) = write("fit hawkes", "echoes.csv", *KEYED)
    listed, *rest = blocks_of(path)
    own = sorted(result["keys"].items(), key=lambda pair: pair[1]["excitation_p_value"])
    assert [row[0] for row in listed["rows"]] == [key for key, _ in own]
    assert [row[2] for row in listed["rows"]] == pytest.approx(
        [fit["branching"] for _, fit in own], rel=1e-5
    )
    assert [each["title"] for each in rest if each["kind"] == "section"] == [key for key, _ in own]


def test_the_segments_rates_add_up_to_the_events_and_clusters_are_listed_first(write):
    path, (result,) = write("test bernstein", "surges.csv", *TIMED)
    chart, segments, _ = (at for at in blocks_of(path) if at["kind"] in ("chart", "table"))
    assert sum(chart["series"][1]["values"]) == pytest.approx(result["events"], rel=1e-3)
    verdicts = [row[0] for row in segments["rows"]]
    assert verdicts == sorted((at["significant"] for at in result["segments"]), reverse=True)
    assert set(verdicts) == {True, False}


@pytest.mark.parametrize(
    ("name", "words"), [("data.csv", "must end in .html"), ("no/out.html", "cannot write")]
)
def test_a_bad_name_is_refused_before_any_work(cli, tmp_path, name, words):
    outcome = cli("replay", tmp_path / "absent.csv", "--report", tmp_path / name)
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert words in outcome.err

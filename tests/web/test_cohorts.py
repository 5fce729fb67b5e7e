"""The page of cohorts, on results of each model that are put into the store by hand."""

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.monitor.running import START, Site
from tests.servers.browser import PHONE, Tab
from tests.web.samples import FORMULA, MARKUP, csv_rows, painted
from tocsin import DMHP, CoxMixture, RKMeans
from tocsin.refits.results import Cohort, Result, Status, save_result, save_status
from tocsin.units import DAY
from tocsin_models import cox, rkmeans
from tocsin_models.hawkes import simulate_hawkes

pytestmark = pytest.mark.xdist_group("cohorts")

KEYS = [MARKUP, FORMULA, *(f"host-{number}" for number in range(78))]
REFITS = {
    "steps": {"model": "rkmeans"},
    "echoes": {"model": "dmhp"},
    "lives": {"model": "cox", "failures": "down", "covariates": "load"},
    "young": {"model": "dmhp"},
}


def fitted_models():
    steps = rkmeans.simulate([10] * 50 + [20] * 30, 4, 1, end=30, random_state=1)
    yield "steps", RKMeans(2, n_init=2, random_state=0).fit(steps, end=30)
    echoes = [
        simulate_hawkes(1, 0.7 if seed % 2 else 0.2, 24, end=30, random_state=seed).times
        for seed in range(80)
    ]
    yield "echoes", DMHP(2, basis="exponential", n_init=1, random_state=0).fit(echoes, end=30)
    load = np.random.default_rng(0).normal(size=(80, 1))
    units = cox.simulate([cox.Component(1.0, [1.0], "weibull", 0.01, 2.0, (20, 30))], load, seed=1)
    yield "lives", CoxMixture(1).fit({"load": load[:, 0]}, units.duration, units.failed)


def result_of(name, model):
    cohorts = [
        Cohort(
            id=f"c{9 - index}",
            members=[(KEYS[row],) for row in np.flatnonzero(model.labels_ == index)],
            risk=0.5,
            parameters={"branching_fast": 0.1, "branching_slow": 0.1},
            summary=MARKUP,
            index=index,
        )
        for index in reversed(range(model.n_clusters_))
    ]
    window = {"start": START, "end": START + 30 * DAY, "fitted_at": START, "events": 1000}
    rest = {"choices": {}, "cohorts_named": 9, "findings": [], "warnings": []}
    kind, fitted = REFITS[name]["model"], model.to_dict()
    if kind == "dmhp":
        fitted["links"] = model.branching_.tolist()
    return Result(version=1, model=kind, cohorts=cohorts, fitted=fitted, **window, **rest)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("site"))
    site.configure(type="kind", refits={at: REFITS[at] | {"every": "never"} for at in REFITS})
    site.append([])
    site.results = {name: result_of(name, model) for name, model in fitted_models()}
    with site.service() as service:
        site.wait_ready()
        for name, result in site.results.items():
            save_result(service.store, "errors", name, result)
            save_status(service.store, "errors", name, Status(version=1, verdict="adopted"))
        save_status(service.store, "errors", "young", Status(verdict="waiting", detail="too few"))
        yield site


def test_pages_of_members_join_up_across_cohorts(site):
    found, after = [], 0
    while after is not None:
        page = site.get(f"/api/cohorts/members?monitor=errors&refit=steps&limit=7&after={after}")
        found, after = found + page.json()["members"], page.json()["next"]
    cohorts = site.results["steps"].cohorts
    assert found == [
        {"key": {"service": key}, "cohort": each.id} for each in cohorts for (key,) in each.members
    ]


def test_each_model_draws_its_own_picture_under_its_cohorts_names(browser, site):
    charts = {
        "steps": ["Cumulative events of a member"],
        "echoes": ["Impact functions"],
        "lives": ["Survival", "Hazard"],
    }
    with Tab(browser, PHONE) as tab:
        page = tab.open(f"http://{site.address}/cohorts")
        for name, titles in charts.items():
            page.get_by_role("link", name=f"errors / {name}").click()
            expect(page.locator("tocsin-chart h3")).to_have_text(titles)
            expect(page.locator(".legend").first).to_contain_text("c9")
            assert (painted(page), tab.overflow()) == (dict.fromkeys(titles, True), 0)
        expect(page.locator(".members a").first).to_have_text(MARKUP)
        _, *rows = csv_rows(tab.download(page.get_by_label("CSV: Members")))
        assert [row[0] for row in rows] == [MARKUP, f"'{FORMULA}", *KEYS[2:]]

        page.get_by_role("link", name="errors / young").click()
        expect(page.locator("main")).to_contain_text("cannot give a model yet: too few")
        assert tab.errors == []

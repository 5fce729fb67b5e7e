"""What a running service shows."""

import base64
import json

import pytest

from tests.monitor.running import Site, Stream

HOSTILE = '<script>alert("x")</script>\n\\'


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A service with several incidents, the last of them open on a hostile key."""
    site = Site(tmp_path_factory.mktemp("site"))
    stream = Stream(surges=[(0, 150, 10), (2, 250, 10), (1, 390, 10)])
    site.configure({"external_url": "https://tocsin.example.org/a/"})
    site.append(at.replace(b'"1"', json.dumps(HOSTILE).encode()) for at in stream.messages())
    with site.service():
        site.wait_for_end(stream)
        yield site


def test_pages_of_incidents_join_up_newest_first(site):
    found, after = [], ""
    while after is not None:
        page = site.get(f"/api/incidents?limit=2&after={after}").json()
        found += page["incidents"]
        after = page["next"]
    assert len(found) > 2
    assert found[::-1] == site.incidents()
    assert site.get(f"/api/incidents/{found[0]['id']}").json() == found[0]


def test_incidents_can_be_filtered(site):
    still_open = [at for at in site.incidents()[::-1] if not at["resolved_at"]]
    assert site.get("/api/incidents?state=open&monitor=errors").json()["incidents"] == still_open
    assert site.get("/api/incidents?monitor=other").status == 404


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("GET", "/api/incidents?limit=0", 400),
        ("GET", "/api/incidents?limit=many", 400),
        ("GET", "/api/incidents?state=shut", 400),
        ("GET", "/api/incidents/none", 404),
        ("GET", "/incidents/none", 404),
        ("GET", "/tocsin.db", 404),
        ("HEAD", "/metrics", 200),
        ("POST", "/api/incidents", 405),
        ("DELETE", "/", 405),
    ],
)
def test_requests_get_the_status_that_says_what_is_wrong(site, method, path, status):
    assert site.get(path, method).status == status


def test_a_hostile_key_stays_text_in_metrics(site):
    (incident,) = (at for at in site.incidents() if at["key"] == {"service": HOSTILE})
    assert site.metric("incident_firing", service=HOSTILE, incident_id=incident["id"]) == 1
    assert site.metric("key_evidence_ratio", service=HOSTILE) > 0


def test_a_loopback_server_answers_only_to_its_own_names(site):
    names = ("localhost:1", "[::1]", "tocsin.example.org", "other.example.org")
    assert [site.get("/", Host=name).status for name in names] == [200, 200, 200, 403]


def test_a_token_guards_all_but_the_probes(tmp_path):
    site = Site(tmp_path)
    site.configure({"token": "sesame"})
    site.append([])
    password = "Basic " + base64.b64encode(b"anyone:sesame").decode()
    with site.service():
        site.wait_ready()
        assert site.get("/-/healthy").status == 200
        for path in ("/", "/metrics", "/api/incidents", "/api/rejected"):
            offers = ("", "Bearer", "Bearer sesam", "Basic é", "Bearer sesame", password)
            statuses = [site.get(path, Authorization=offer).status for offer in offers]
            assert statuses == [401, 401, 401, 401, 200, 200]


def test_a_busy_port_gets_one_clear_message(site, tmp_path, cli):
    other = Site(tmp_path)
    other.configure({"listen": site.address})
    outcome = cli("run", other.config)
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert f"cannot listen on {site.address}" in outcome.err

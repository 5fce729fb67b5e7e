"""Destinations that refuse, are mended, are probed, or lie behind a proxy."""

import json
import ssl
import subprocess
import time
import tomllib
from email.utils import formatdate
from pathlib import Path

import msgspec
import pytest
import trustme

from tests.connectors.samples import announce, escalated, fired, resolved
from tests.connectors.test_delivery import _quick_retries, deliver, hook, settled, steps
from tests.monitor.running import Site, Stream
from tests.servers.process import free_port, wait_until
from tests.servers.proxy import Proxy
from tests.servers.webhook import Webhook
from tocsin.config import NotifyConfig
from tocsin.delivery import probe_destinations
from tocsin.service.metrics import samples
from tocsin_connectors import extras
from tocsin_connectors.notify import sender
from tocsin_connectors.notify.destination import DeliveryError
from tocsin_connectors.notify.endpoint import Endpoint
from tocsin_connectors.notify.targets import HttpTarget
from tocsin_connectors.store import Checkpoint, Store, outbox

__all__ = ["_quick_retries", "deliver", "hook"]

pytestmark = pytest.mark.xdist_group("store")


@pytest.fixture(params=["sqlite", "postgres"])
def store(request, tmp_path):
    shared = request.param == "postgres"
    location = request.getfixturevalue("postgres").new_store() if shared else tmp_path / "tocsin.db"
    with Store(location) as store:
        yield store


@pytest.mark.parametrize("status", [400, 413])
def test_refused_messages_arrive_in_order_once_the_receiver_is_mended(
    store, deliver, hook, status, monkeypatch
):
    monkeypatch.setattr(sender, "_LONGEST_REFUSED_PAUSE", 0.1)
    hook.fail(status)
    delivery = deliver(webhook=[hook.url])
    announce(store, delivery, fired(0), escalated(0), fired(1), resolved(1))
    wait_until(lambda: len(hook.requests) >= 8)
    assert (delivery.stats()[0].problem, delivery.stats()[0].refused) == (f"HTTP {status}", 4)
    hook.status = lambda body: status if body["kind"] != "fired" and len(hook.bodies) < 2 else 200
    wait_until(lambda: len(hook.bodies) == 4 and delivery.stats()[0].problem is None)
    by_incident = sorted(steps(hook), key=lambda step: step[0])
    assert by_incident == [(0, "fired"), (0, "updated"), (1, "fired"), (1, "resolved")]


def test_a_refusal_stays_a_problem_though_other_messages_pass(store, deliver, hook):
    hook.status = lambda body: 422 if body["incident"]["observed"] == 13 else 200
    delivery = deliver(webhook=[hook.url])
    announce(store, delivery, fired(0, observed=13), fired(1))
    settled(delivery)
    shown = {at.family.name: at.value for at in samples([], delivery.stats(), 0)}
    assert (shown["tocsin_delivery_up"], shown["tocsin_delivery_refused_messages"]) == (0, 1)
    announce(store, delivery, resolved(0))
    wait_until(lambda: delivery.stats()[0].problem is None)


@pytest.mark.parametrize("path", ["/wrong", "/right"], ids=["same URL", "other URL"])
def test_after_a_restart_alertmanager_gets_every_open_incident(store, deliver, hook, path):
    hook.fail(400)
    first = deliver(alertmanager=[f"{hook.url}/wrong"])
    announce(store, first, *map(fired, range(5)), escalated(2))
    store.commit(Checkpoint("errors", {}, incidents=[fired(9).incident.to_dict()]))  # Withheld.
    settled(first)
    first.stop()
    hook.recover()
    second = deliver(alertmanager=[hook.url + path])
    wait_until(lambda: second.stats()[0].delivered == 6)
    heard = {int(alert["labels"]["incident_id"], 16) for body in hook.bodies for alert in body}
    assert heard == set(range(5))


@pytest.mark.parametrize("stale", [False, True])
def test_an_incident_that_closed_while_refused_is_told_unless_stale(
    store, deliver, hook, stale, monkeypatch
):
    hook.fail(400)
    first = deliver(alertmanager=[hook.url], hold="0s")
    announce(store, first, fired(0), resolved(0), fired(1))
    settled(first)
    first.stop()
    hook.recover()
    if stale:
        monkeypatch.setattr(outbox, "_REFUSED_RETRIED_FOR", 0)
    second = deliver(alertmanager=[hook.url], hold="0s")
    wait_until(lambda: second.stats()[0].delivered)
    settled(second)
    assert second.stats()[0].delivered == (1 if stale else 3)


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        (lambda: "120", 120),
        (lambda: formatdate(time.time() + 120, usegmt=True), 120),
        (lambda: time.asctime(time.gmtime(time.time() + 120)), 120),
        (lambda: formatdate(0, usegmt=True), 0),
        (lambda: "Fri, 31 Dec 9999 23:59:59 GMT", 300),
        (lambda: "soon", 0),
    ],
)
def test_retry_after_is_a_number_or_a_date(hook, header, seconds):
    hook.fail(503)
    hook.headers = {"Retry-After": header()}
    with pytest.raises(DeliveryError) as failure:
        Endpoint(HttpTarget(url=hook.url), 60).post({})
    assert failure.value.retry_after == pytest.approx(seconds, rel=0.25)


def test_check_tries_every_destination_and_sends_no_message(tmp_path, cli, hook):
    site = Site(tmp_path)
    site.append(Stream(5, ()).messages())
    notify = {"webhook": [hook.url], "slack": [hook.url], "alertmanager": [hook.url]}
    site.configure({"notify": notify})
    assert cli("check", site.config).status == 0
    assert [(at.path, at.body) for at in hook.requests] == [("/api/v2/alerts", [])]

    hook.fail(401)
    notify["slack"] = [{"url": f"http://127.0.0.1:{free_port()}/SECRET", "name": "chat"}]
    site.configure({"notify": notify})
    outcome = cli("check", site.config, "--json")
    errors = [at["error"] for at in json.loads(outcome.out)["destinations"]]
    assert (outcome.status, errors) == (2, ["HTTP 401", None, "no connection could be made"])
    assert "destination chat: no connection" in outcome.err
    assert "SECRET" not in outcome.out + outcome.err


def test_webhooks_and_slack_go_through_the_proxy_and_alertmanager_does_not(tmp_path, hook):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").configure_cert(context)
    with Proxy() as proxy, Webhook(context) as chat:
        fields = {
            "proxy": proxy.url.replace("//", "//me:p%40ss@"),
            "alertmanager": [hook.url],
            "webhook": [f"{hook.url}/in"],
            "slack": [{"url": chat.url, "ca_file": str(tmp_path / "ca.pem")}],
        }
        config = msgspec.convert(fields, NotifyConfig)
        for _, _, target in config.destinations():
            Endpoint(target, 60).post({})
        login = "Basic bWU6cEBzcw=="
        tunnel = ("CONNECT", chat.url.removeprefix("https://"), login)
        assert proxy.requests == [("POST", f"{hook.url}/in", login), tunnel]
        assert (len(hook.bodies), len(chat.bodies)) == (2, 1)
        assert "Proxy-Authorization" not in chat.requests[0].headers
    assert "the proxy cannot be reached" in probe_destinations(config)[1].error


def test_an_authority_from_plain_openssl_is_trusted_under_strict_defaults(tmp_path, monkeypatch):
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    (tmp_path / "names").write_text("subjectAltName=IP:127.0.0.1")
    for command in (
        f"req -x509 {key} -subj /CN=authority -keyout ca.key -out ca.pem",
        f"req -x509 {key} -subj /CN=stranger -keyout other.key -out other.pem",
        f"req {key} -subj /CN=server -keyout server.key -out server.csr",
        "x509 -req -in server.csr -CA ca.pem -CAkey ca.key -extfile names -out server.pem",
    ):
        subprocess.run(["openssl", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    usual = ssl.create_default_context

    def as_in_python_3_13(**options):
        context = usual(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "server.pem", tmp_path / "server.key")
    with Webhook(context) as secure:
        Endpoint(HttpTarget(url=secure.url, ca_file=str(tmp_path / "ca.pem")), 60).post({})
        with pytest.raises(DeliveryError, match=r"issuer.*must hold the authority that signed it"):
            Endpoint(HttpTarget(url=secure.url, ca_file=str(tmp_path / "other.pem")), 60).post({})
        assert len(secure.bodies) == 1


def test_install_hints_name_the_packages_of_each_extra():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    hinted = {extra: [package] for extra, package in extras.REQUIREMENTS.items()}
    assert hinted == project["optional-dependencies"]

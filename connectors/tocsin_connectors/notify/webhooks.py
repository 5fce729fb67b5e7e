"""JSON and Slack-compatible webhooks."""

from typing import Any

from tocsin_connectors.notify.destination import Notice
from tocsin_connectors.notify.endpoint import Endpoint

_LONGEST_LINE = 600
_HEADINGS = {
    "fired": "FIRING",
    "updated": "UPDATED",
    "resolved": "RESOLVED",
    "acknowledged": "ACKNOWLEDGED",
}
# Slack reads the first three as markup. A zero-width space keeps Mattermost and its like from
# reading a mention or a link.
_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "@": "@\u200b", "]": "]\u200b"})


class JsonWebhook(Endpoint):
    """Receives each notice as it is."""

    def send(self, notice: Notice) -> None:
        """Post the notice, with its id as the idempotency key."""
        self.post(notice, {"Idempotency-Key": notice["id"]})


class SlackWebhook(Endpoint):
    """Receives a few lines of plain text."""

    def send(self, notice: Notice) -> None:
        """Post the notice in words."""
        self.post(slack_message(notice))


def describe_subject(incident: Notice) -> str:
    """The monitor and key that an incident is about."""
    key = ", ".join(f"{column}={value}" for column, value in incident["key"].items())
    return f"{incident['monitor']}: {key}" if key else str(incident["monitor"])


def slack_message(notice: Notice) -> dict[str, Any]:
    """A notice as the body of an incoming webhook, in which no data can act as markup."""
    incident = notice["incident"]
    details = [f"since {incident['started_at']}", f"by {', '.join(incident['detectors'])}"]
    if incident["resolved_at"]:
        details.append(f"ended {incident['resolved_at']} ({incident['resolution']})")
    details += [f"{name}={value}" for name, value in notice["labels"].items()]
    # What a refit has found is not going on, and no word of its end will follow.
    heading = "FOUND" if incident["severity"] == "info" else _HEADINGS[notice["kind"]]
    lines = [
        f"{heading} ({incident['severity']}) {describe_subject(incident)}",
        incident["summary"],
        "; ".join(details),
        notice["url"] or f"incident {incident['id']}",
    ]
    if notice["kind"] == "acknowledged" and incident["acknowledgement"]["note"]:
        lines.insert(1, f"note: {incident['acknowledgement']['note']}")
    return {"text": "\n".join(map(_plain_line, lines)), "mrkdwn": False, "unfurl_links": False}


def _plain_line(text: str) -> str:
    line = "".join(char if char.isprintable() else " " for char in text[:_LONGEST_LINE])
    return line.translate(_ESCAPES)

"""`tocsin acknowledge`, `verdict`, `mute`, `mutes`, `unmute` and `reload`: the API's writes."""

import json
from typing import Any
from urllib.parse import quote, urlsplit

import click

from tocsin.cli.columns import config_argument
from tocsin.cli.output import json_option, note, print_json, print_table
from tocsin.errors import UsageError
from tocsin.incident import VERDICTS

_SECONDS_TO_ANSWER = 120
_note_option = click.option("--note", "text", default="", help="Up to 1,000 characters.")


def _ask(config_file: str, method: str, path: str, body: dict[str, Any] | None = None) -> Any:
    """Call the service that runs on this config, on this machine."""
    from tocsin.config.loading import load_access
    from tocsin_connectors.http import parse_address
    from tocsin_connectors.http_client import HttpClient, RequestError

    listen, token = load_access(config_file)
    host, port = parse_address(listen)
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    headers = {"Content-Type": "application/json"}
    headers |= {"Authorization": f"Bearer {token}"} if token else {}
    client = HttpClient(urlsplit(f"http://{address}"), _SECONDS_TO_ANSWER, None, None)
    try:
        answer = client.request(method, path, json.dumps(body).encode() if body else None, headers)
    except RequestError as error:
        raise UsageError(f"the service at {address} does not answer ({error}): start it") from None
    finally:
        client.close()
    text = answer.body.decode(errors="replace").strip()
    if not text.startswith("{"):
        raise UsageError(text[:300])
    if answer.status >= 300:
        raise UsageError(json.loads(text)["error"])
    return json.loads(text)


@click.command()
@config_argument
@click.argument("incident", metavar="ID")
@_note_option
def acknowledge(config_file: str, incident: str, text: str) -> None:
    """Say that you have an incident in hand."""
    _ask(config_file, "POST", f"/api/incidents/{quote(incident, '')}/acknowledge", {"note": text})
    note(f"acknowledged {incident}")


@click.command()
@config_argument
@click.argument("incident", metavar="ID")
@click.argument("word", metavar="real|expected", type=click.Choice(VERDICTS))
@_note_option
def verdict(config_file: str, incident: str, word: str, text: str) -> None:
    """Say whether an incident was real or expected. Tocsin learns from it."""
    body = {"verdict": word, "note": text}
    _ask(config_file, "POST", f"/api/incidents/{quote(incident, '')}/verdict", body)
    note(f"judged {incident} {word}")


@click.command()
@config_argument
@click.option("--monitor", metavar="NAME", help="Needed if there are several.")
@click.option("--key", "pairs", metavar="COL=VALUE", multiple=True, help="Left out: all keys.")
@click.option("--start", metavar="TIME", help="[default: now]")
@click.option("--end", metavar="TIME", help="Such as '2026-03-01 22:00'.")
@click.option("--duration", metavar="SPAN", help="In place of --end, such as 2h.")
@_note_option
def mute(config_file: str, pairs: tuple[str, ...], text: str, **fields: str | None) -> None:
    """Neither judge nor learn some keys for a while. Prints the mute's id."""
    if not all("=" in pair for pair in pairs):
        raise UsageError("--key takes COL=VALUE, such as rack=r7")
    body = {"key": dict(pair.split("=", 1) for pair in pairs), "note": text, **fields}
    click.echo(_ask(config_file, "POST", "/api/mutes", body)["id"])


@click.command()
@config_argument
@json_option
def mutes(config_file: str, as_json: bool) -> None:
    """List the mutes that have not ended."""
    found = _ask(config_file, "GET", "/api/mutes")["mutes"]
    header = ["id", "monitor", "key", "start", "end", "note"]
    if as_json:
        for each in found:
            print_json(each)
    elif found:
        keys = ("/".join(each["key"].values()) or "(all)" for each in found)
        rows = (each | {"key": key} for each, key in zip(found, keys, strict=True))
        print_table(header, ([row[name] for name in header] for row in rows))
    else:
        note("no mutes")


@click.command()
@config_argument
@click.argument("mute_id", metavar="ID")
def unmute(config_file: str, mute_id: str) -> None:
    """End a mute."""
    _ask(config_file, "DELETE", f"/api/mutes/{quote(mute_id, '')}")
    note(f"ended {mute_id}")


@click.command()
@config_argument
def reload(config_file: str) -> None:
    """Have the service read its config again."""
    changes = _ask(config_file, "POST", "/-/reload")
    told = "; ".join(f"{what} {', '.join(names)}" for what, names in changes.items() if names)
    note(f"reloaded: {told or 'the same monitors'}")

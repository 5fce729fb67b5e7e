"""The page's shell, script and style. All links are relative, so that a proxy may add a prefix."""

from functools import cache

from tocsin.web import assets
from tocsin_connectors.http import Response

VIEWS = ("", "incidents", "keys", "key", "cohorts")

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; "
    "base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
)
_KEPT = {"Cache-Control": "private, max-age=31536000, immutable"}


@cache
def _version() -> str:
    return "".join(filter(str.isalnum, assets.digest(assets.script("page") + assets.style())))[-12:]


def shell(tiles: str | None, depth: int = 0, status: int = 200) -> Response:
    """What every view starts as. `depth` counts the folders of its path."""
    text = assets.render("page.html", root="../" * depth or "./", version=_version())
    origin = "/".join(tiles.split("/")[:3]) if tiles else ""
    headers = {"Content-Security-Policy": _POLICY.replace("data:", f"data: {origin}".strip())}
    return Response(text.encode(), status, "text/html; charset=utf-8", headers)


def script() -> Response:
    """Its URL changes with its contents, so browsers may keep it."""
    return Response(assets.script("page").encode(), 200, "text/javascript; charset=utf-8", _KEPT)


def style() -> Response:
    """Likewise."""
    return Response(assets.style().encode(), 200, "text/css; charset=utf-8", _KEPT)

"""The scripts and styles. They are joined as they are, so there is nothing to build."""

import base64
import hashlib
from functools import cache
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined

_SHARED = ("elements", "words", "tables", "chart", "blocks", "incident", "trace", "map")
_OWN = {
    "report": ("report",),
    "page": ("api", "answers", "monitors", "overview", "incidents", "keys", "cohorts", "page"),
}


def _read(name: str) -> str:
    return files("tocsin.web").joinpath("static", *name.split("/")).read_text(encoding="utf-8")


@cache
def script(kind: str) -> str:
    """All JavaScript of the "page" or of a "report". The files share one scope."""
    parts = [f"/*\n{_read('uplot/LICENSE')}*/", _read("uplot/uPlot.iife.min.js")]
    own = "\n".join(_read(f"{name}.js") for name in (*_SHARED, *_OWN[kind]))
    return "\n".join([*parts, f'(() => {{\n"use strict";\n{own}}})();\n'])


@cache
def style() -> str:
    """All CSS."""
    return f"{_read('uplot/uPlot.min.css')}\n{_read('style.css')}"


def digest(text: str) -> str:
    """The text's hash, as a Content-Security-Policy names it."""
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


@cache
def _templates() -> Environment:
    return Environment(
        loader=PackageLoader("tocsin.web"), autoescape=True, undefined=StrictUndefined
    )


def render(template: str, **values: object) -> str:
    """A template of this package, filled in."""
    return _templates().get_template(template).render(icon=_read("icon.svg").strip(), **values)

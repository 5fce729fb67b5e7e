"""What is public stays."""

import re

import pytest

from tests import reference, surface


@pytest.fixture(scope="module")
def present():
    return surface.present()


def test_no_public_name_has_gone_or_changed(present):
    gone = sorted(surface.listed() - present)
    assert not gone, "\n".join(["Users rely on these, so put them back:", *gone])


def test_every_public_name_is_on_the_list(present):
    new = sorted(present - surface.listed())
    assert not new, "\n".join(["If these are to stay, run python -m tests.surface:", *new])


def test_the_docs_mention_every_listed_name_as_code():
    code = " ".join(re.findall(r"```.*?```|`[^`]+`", surface.manual(), re.DOTALL))
    code = re.sub(r"--\[no-\]([\w-]+)", r"--\1 --no-\1", code)
    words = {*re.findall(r"\w+", code), *re.findall(r"--[\w-]+", code)}
    # A fitted attribute may be described as the field of the command's JSON.
    unknown = {
        line
        for line in surface.listed()
        for word in re.findall(r"--[\w-]+|[A-Za-z]\w+", line.partition(" ")[2])
        if not {word, word.removesuffix("_")} & words
    }
    assert not unknown, "\n".join(sorted(unknown))


def test_no_page_for_users_imports_an_internal_name():
    imports = re.findall(r"from (tocsin\S*) import (.*)", surface.manual())
    used = {f"python {module}.{name}" for module, names in imports for name in names.split(", ")}
    assert "python tocsin.Monitor" in used
    assert sorted(used - surface.listed()) == []


def test_the_reference_in_the_manual_is_what_the_code_gives():
    stale = [page.name for page, text in reference.rewritten() if page.read_text() != text]
    assert not stale, "run make reference"

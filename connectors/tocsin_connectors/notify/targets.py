"""Destinations as a config describes them, and their public names."""

import hashlib
import re
from pathlib import Path
from typing import Any, Self
from urllib.parse import SplitResult

import msgspec

from tocsin_connectors.errors import InputError
from tocsin_connectors.http_client import split_url
from tocsin_connectors.kafka.security import KafkaSecurity


class HttpTarget(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """An Alertmanager or a webhook. Its URL and headers are secrets."""

    url: str
    """A user and password in it are sent as basic authentication."""
    name: str | None = None
    headers: dict[str, str] = {}
    ca_file: str | None = None
    """PEM certificates to trust in place of the system's."""
    proxy: str | None = None
    acknowledgements: bool = False
    """Whether a webhook hears of them. Slack and Alertmanager always do."""

    def __post_init__(self) -> None:
        self.split_url()
        if self.proxy is not None:
            split_url(self.proxy, "proxy")
        _check_name(self.name)
        for header, value in self.headers.items():
            if not re.fullmatch(r"[A-Za-z0-9_-]+", header) or not re.fullmatch(r"[ -~]*", value):
                raise InputError("a header must be a plain name with one line of ASCII text")

    def __repr__(self) -> str:
        return f"HttpTarget(name={self.name!r})"

    def __rich_repr__(self) -> list[tuple[str, Any]]:
        return [("name", self.name)]

    def split_url(self) -> SplitResult:
        """The parts of the URL."""
        return split_url(self.url, "a destination")

    def public_name(self, kind: str) -> str:
        """The given name, or one that stays the same when only the login changes."""
        parts = self.split_url()
        host = parts.netloc.rpartition("@")[2]
        return self.name or _hashed(kind, f"{host}{parts.path.rstrip('/')}?{parts.query}")

    def relative_to(self, folder: Path) -> Self:
        """The same target, with relative file names read from that folder."""
        return msgspec.structs.replace(self, ca_file=self.ca_file and str(folder / self.ca_file))


class KafkaTarget(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A topic that receives notices."""

    kafka: str
    topic: str
    name: str | None = None
    security: KafkaSecurity = KafkaSecurity()
    acknowledgements: bool = False

    def __post_init__(self) -> None:
        _check_name(self.name)

    def public_name(self, kind: str) -> str:
        """The given name, or one made from the address and topic."""
        return self.name or _hashed(kind, f"{self.kafka}/{self.topic}")

    def relative_to(self, folder: Path) -> Self:
        """The same target, with relative file names read from that folder."""
        return msgspec.structs.replace(self, security=self.security.relative_to(folder))


def _check_name(name: str | None) -> None:
    if name is not None and not re.fullmatch(r"[\w.-]{1,64}", name):
        raise InputError("a destination's name must be 1 to 64 letters, digits, '.', '_' and '-'")


def _hashed(kind: str, address: str) -> str:
    return f"{kind}-{hashlib.sha256(address.encode()).hexdigest()[:8]}"

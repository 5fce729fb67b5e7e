"""A small HTTP server, which only reads unless it is told otherwise."""

import base64
import errno
import gzip
import hmac
import ipaddress
import logging
import socket
import sys
import threading
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from tocsin_connectors.errors import InputError

log = logging.getLogger(__name__)

_COMPRESS_FROM = 4096
_LONGEST_BODY = 65_536
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
        "frame-ancestors 'none'"
    ),
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class AddressInUseError(InputError):
    """Another program listens there."""


@dataclass(frozen=True)
class Request:
    """A request that the server has allowed. HEAD counts as GET."""

    path: str
    query: Mapping[str, str]
    method: str = "GET"
    body: bytes = b""


@dataclass(frozen=True)
class Response:
    """What a route answers."""

    body: bytes
    status: int = 200
    content_type: str = "text/plain; charset=utf-8"
    headers: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Access:
    """Who may read, and who may write."""

    token: str | None = field(default=None, repr=False)
    open_paths: Collection[str] = ()
    """These need no token."""
    host_names: Collection[str] = ()
    """Names, beside localhost, by which a loopback server without a token may be called."""
    origin: str | None = None
    """The scheme and host by which people reach it through a proxy."""
    writable: bool = False
    write_token: str | None = field(default=None, repr=False)
    """It also reads."""


def parse_address(text: str) -> tuple[str, int]:
    """The host and port in "127.0.0.1:9464" or "[::1]:9464". A bare port means loopback."""
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 2**16):
        raise InputError(f"listen {text!r} is not an address: write HOST:PORT, as 127.0.0.1:9464")
    return host.strip("[]") or "127.0.0.1", int(port)


def is_loopback(host: str) -> bool:
    """Whether only this machine can reach a server there."""
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


class HttpServer(ThreadingTCPServer):
    """Binds when made, and answers on threads of its own from `start` until `close`."""

    allow_reuse_address = sys.platform != "win32"
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, listen: str, route: Callable[[Request], Response], access: Access) -> None:
        host, port = parse_address(listen)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.route = route
        self.access = access
        self._connections: set[Any] = set()
        self._thread = threading.Thread(
            target=self.serve_forever, args=(0.25,), name="http", daemon=True
        )
        try:
            super().__init__((host, port), _Handler)
        except OSError as error:
            kind = AddressInUseError if error.errno == errno.EADDRINUSE else InputError
            raise kind(
                f"cannot listen on {listen}: {error.strerror}. Choose another `listen` address"
            ) from None
        self.loopback = ipaddress.ip_address(str(self.server_address[0])).is_loopback

    @property
    def url(self) -> str:
        """Where others can reach it."""
        host, port = str(self.server_address[0]), self.server_address[1]
        if ipaddress.ip_address(host).is_unspecified:
            host = socket.gethostname()
        return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

    def start(self) -> None:
        """Begin to answer."""
        self._thread.start()

    def close(self) -> None:
        """Stop answering and free the port."""
        if self._thread.is_alive():
            self.shutdown()
        self.server_close()
        for connection in list(self._connections):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def process_request(self, request: Any, client_address: Any) -> None:
        """Remember the connection: one that is kept alive would outlive `close`."""
        self._connections.add(request)
        super().process_request(request, client_address)

    def close_request(self, request: Any) -> None:
        """Forget the connection."""
        self._connections.discard(request)
        super().close_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client that hangs up is no fault of ours."""
        if not isinstance(sys.exception(), OSError):
            log.exception("could not answer a request")


class _Handler(BaseHTTPRequestHandler):
    server: HttpServer
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    timeout = 30

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        request = Request(unquote(path), dict(parse_qsl(query)))
        try:
            if self.command in ("GET", "HEAD"):
                response = self._refusal(request) or self.server.route(request)
            else:
                response = self._write(replace(request, method=self.command))
        except Exception:
            log.exception("could not answer a request for %r", request.path)
            response = Response(b"Internal error: see the log.\n", 500)
        self._send(response)

    do_HEAD = do_POST = do_PUT = do_PATCH = do_DELETE = do_GET

    def version_string(self) -> str:
        return "Tocsin"

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes and probes would drown the log."""

    def _refusal(self, request: Request) -> Response | None:
        access = self.server.access
        if request.path in access.open_paths:
            return None
        if access.token is not None:
            if self._offers(access.token) or self._offers(access.write_token):
                return None
            # Browsers can only be asked for a password, so the token serves as one.
            challenge = {"WWW-Authenticate": 'Basic realm="Tocsin"'}
            return Response(b"Send the token, as a bearer or a password.\n", 401, headers=challenge)
        return self._unknown_host()

    def _unknown_host(self) -> Response | None:
        """A page could otherwise reach a loopback server through a name that it points there."""
        host = self.headers.get("Host", "localhost")
        if self.server.loopback and not _is_own(host, self.server.access):
            return Response(b"Unknown host name: set external_url to use it.\n", 403)
        return None

    def _write(self, request: Request) -> Response:
        length = self.headers.get("Content-Length", "0")
        fits = length.isdecimal() and len(length) < 9 and int(length) <= _LONGEST_BODY
        if "Transfer-Encoding" in self.headers or not fits:
            return Response(
                b"Send at most 64 kB, with its length.\n", 413, headers={"Connection": "close"}
            )
        request = replace(request, body=self.rfile.read(int(length)))
        return self._write_refusal() or self.server.route(request)

    def _write_refusal(self) -> Response | None:
        access = self.server.access
        if not access.writable:
            text = b"This server is read-only: set writable = true in the config.\n"
            return Response(text, 405, headers={"Allow": "GET, HEAD"})
        if self._is_from_another_site():
            return Response(b"Another site's page may not write.\n", 403)
        # A form can send anything but JSON, and a script must first ask, which is never granted.
        declared = "Content-Type" in self.headers
        if declared and self.headers.get_content_type() != "application/json":
            return Response(b"Send JSON, as Content-Type: application/json.\n", 415)
        if access.write_token is None:
            return self._unknown_host()
        if not self._offers(access.write_token):
            return Response(b"Send the write_token, as a bearer.\n", 403)
        return None

    def _is_from_another_site(self) -> bool:
        if site := self.headers.get("Sec-Fetch-Site"):
            return site != "same-origin"
        if (origin := self.headers.get("Origin")) is None:
            return False
        # Browsers send only Origin over plain HTTP. A proxy may have changed Host.
        return origin != self.server.access.origin and origin.partition("://")[
            2
        ] != self.headers.get("Host")

    def _offers(self, token: str | None) -> bool:
        return token is not None and hmac.compare_digest(self._offered_token(), token.encode())

    def _offered_token(self) -> bytes:
        scheme, _, value = self.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "basic":
            try:
                return base64.b64decode(value).partition(b":")[2]
            except ValueError:
                return b""
        return value.strip().encode("latin-1") if scheme.lower() == "bearer" else b""

    def _send(self, response: Response) -> None:
        body = response.body
        headers = {**_HEADERS, "Content-Type": response.content_type, **response.headers}
        if len(body) >= _COMPRESS_FROM and "gzip" in self.headers.get("Accept-Encoding", ""):
            body = gzip.compress(body, compresslevel=1)
            headers["Content-Encoding"] = "gzip"
        self.send_response(response.status)
        for name, value in {**headers, "Content-Length": str(len(body))}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)


def _is_own(host: str, access: Access) -> bool:
    try:
        name = urlsplit(f"//{host}").hostname or ""
        if name != "localhost" and name not in access.host_names:
            ipaddress.ip_address(name)
    except ValueError:
        return False
    return True

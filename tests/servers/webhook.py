"""A webhook receiver that records, fails or hangs on demand."""

import json
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@dataclass(frozen=True)
class Request:
    path: str
    headers: dict
    body: object
    status: int | None
    """None if it was left hanging."""
    received_at: float = field(default_factory=time.time)


class Webhook:
    """Answers each POST with `status`: a number, or a function from the JSON body to one.

    `requests` holds every attempt, and `bodies` those that were accepted.
    """

    def __init__(self, tls_context=None):
        self.status = 200
        self.headers = {}
        self.requests = []
        self._answering = threading.Event()
        self._answering.set()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.webhook = self
        if tls_context:
            self._server.socket = tls_context.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls_context else 'http'}://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.recover()
        self._server.shutdown()
        self._server.server_close()

    @property
    def bodies(self):
        return [request.body for request in self.requests if request.status in range(200, 300)]

    def fail(self, status=500):
        self.status = status

    def hang(self):
        """Take requests and never answer them."""
        self._answering.clear()

    def recover(self):
        """Accept again. Hanging requests are dropped without an answer."""
        self.status = 200
        self._answering.set()

    def receive(self, path, headers, body):
        status = None
        if self._answering.is_set():
            status = self.status(body) if callable(self.status) else self.status
        self.requests.append(Request(path, headers, body, status))
        if status is None:
            self._answering.wait()
        return status


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        webhook = self.server.webhook
        size = int(self.headers["Content-Length"])
        data = self.rfile.read(size)
        if len(data) < size:
            return  # The sender was killed.
        status = webhook.receive(self.path, dict(self.headers), json.loads(data))
        if status:
            with suppress(OSError):
                self.send_response(status)
                for name, value in {"Content-Length": "0", **webhook.headers}.items():
                    self.send_header(name, value)
                self.end_headers()

    def log_message(self, *_):
        pass

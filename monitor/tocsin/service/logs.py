"""The service's log: a JSON object a line, or plain lines for a person."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

from tocsin.terminal import printable
from tocsin.units import format_instant

_PACKAGES = ("tocsin", "tocsin_connectors")


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = format_instant(datetime.fromtimestamp(round(record.created, 3), UTC))
        level, message = record.levelname.lower(), record.getMessage()
        fields = dict(getattr(record, "fields", {}))
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        if self._as_json:
            return json.dumps({"time": time, "level": level, "message": message, **fields})
        monitor = f"[{fields['monitor']}] " if "monitor" in fields else ""
        lines = [f"{time[:19]}Z {level:7} {monitor}{message}"]
        return "\n".join(map(printable, lines + fields.get("traceback", "").splitlines()))


@contextmanager
def logging_to_stderr(as_json: bool, level: int = logging.INFO) -> Iterator[None]:
    """Show Tocsin's own records. Those of libraries stay hidden, as they may quote a secret."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json))
    loggers = [logging.getLogger(package) for package in _PACKAGES]
    for logger in loggers:
        logger.addHandler(handler)
        logger.setLevel(level)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeHandler(handler)
            logger.setLevel(logging.NOTSET)

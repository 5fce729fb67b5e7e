"""Looking less often while nothing happens."""

import time

_PATIENCE = 5.0  # seconds without news, after which the long pause applies


class Idling:
    """Gives a short pause while there is news, and a long one after a while without any."""

    def __init__(self, short: float, long: float) -> None:
        self._short, self._long = short, max(short, long)
        self._seen: object = None
        self._news_at = time.monotonic()

    @property
    def idle(self) -> bool:
        return time.monotonic() - self._news_at > _PATIENCE

    @property
    def pause(self) -> float:
        """Seconds."""
        return self._long if self.idle else self._short

    def note(self, state: object) -> None:
        """Any change of `state` is news."""
        if state != self._seen:
            self._seen, self._news_at = state, time.monotonic()

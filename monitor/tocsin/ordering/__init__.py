"""Event-time ordering: which events count, and how far time has come.

Each partition keeps its own time, the newest stamp that it trusts. An event is late if its bin had
ended `lateness` before that time, so the verdict rests on the partition's own order of events and
on nothing else. The watermark follows the slowest partition. Only the caller can tell that a
partition has nothing left to read; once that has lasted a while, the partition stops holding time
back. Nothing here reads a clock or does I/O.
"""

from tocsin.ordering.ordering import Admission, Ordering, Step, default_lateness
from tocsin.ordering.strays import Verdict

__all__ = ["Admission", "Ordering", "Step", "Verdict", "default_lateness"]

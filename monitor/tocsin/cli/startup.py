"""A quick start and end for a process that does one replay and nothing else."""

import atexit
import gc
import os
import sys

# Where these are installed, pyarrow and numba import them unasked, which takes half a second.
_UNUSED = ("pandas", "scipy.linalg")
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


class _Absent:
    """Makes the unused modules look as if they were not installed."""

    def find_spec(self, name: str, *_: object) -> None:
        if name in _UNUSED:
            raise ModuleNotFoundError(f"tocsin replay leaves {name} out", name=name)


def start_lean() -> None:
    """Call before numpy is imported. It cannot be undone, so it is not for a library's caller."""
    sys.meta_path.insert(0, _Absent())
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many objects and little garbage, so collecting is wasted, above all on exit.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)

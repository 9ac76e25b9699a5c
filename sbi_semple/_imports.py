"""Importing heavy libraries, which every script and every worker waits for."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uncollected() -> Iterator[None]:
    """Imports make many objects and little garbage, and collecting would slow them by a fifth."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # This ages them without a pass over them.
            gc.freeze()
            gc.unfreeze()
        if collects:
            gc.enable()

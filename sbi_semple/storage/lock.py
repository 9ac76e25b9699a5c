"""One run at a time in a folder."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

LOCK = ".lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder. The system lets go of it however this process ends."""
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / LOCK, timeout=0))
        except Timeout:
            raise ValueError(
                f"{folder} is in use by another run. Wait for that one to end, or pass a new "
                "folder."
            ) from None
        except (OSError, NotImplementedError):
            pass  # A finished study must still open on a disk that is read-only or has no locks.
        yield

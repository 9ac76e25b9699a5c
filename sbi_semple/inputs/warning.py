"""The package's own warning and error, and text that any terminal can show."""

import inspect
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType


class SeMPLEWarning(UserWarning):
    """Something about the simulations, the fit or the draws needs the user's attention."""


_SPELLED = str.maketrans({"θ": "theta", "×": "x", "±": "+-"})


def printable(text: str) -> str:
    """`text` with whatever standard output cannot encode spelled out or escaped."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return text.translate(_SPELLED).encode(encoding, "backslashreplace").decode(encoding)
    return text


_UNSPOKEN = ContextVar("unspoken", default=False)


@contextmanager
def unspoken() -> Iterator[None]:
    """Drop the package's warnings in this thread. Python's own filters would bind all threads."""
    token = _UNSPOKEN.set(True)
    try:
        yield
    finally:
        _UNSPOKEN.reset(token)


def warn(message: str) -> None:
    """Issue a `SeMPLEWarning` that points at the first caller outside this package."""
    if _UNSPOKEN.get():
        return
    package = str(Path(__file__).parents[1])
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SeMPLEWarning, stacklevel=level)


class ImpossibleError(ValueError):
    """A model cannot give the observation, or anything at all."""

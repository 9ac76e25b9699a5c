"""The package's own warning and error, and text that any terminal can show."""

import inspect
import sys
import warnings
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


def warn(message: str) -> None:
    """Issue a `SeMPLEWarning` that points at the first caller outside this package."""
    package = str(Path(__file__).parents[1])
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SeMPLEWarning, stacklevel=level)


class ImpossibleError(ValueError):
    """A model cannot give the observation, or anything at all."""

"""Sending a simulator to another process, as a copy that behaves like the original."""

import io
import pickle
from typing import Any

import cloudpickle
import torch

from sbi_semple.simulation.streams import numpy_stream, python_stream


def _torch_stream() -> torch.Generator:
    return torch.default_generator


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # A global stream that is held by name must stay the global one, which gets the seed.
        for stream in (numpy_stream, python_stream, _torch_stream):
            if value is stream():
                return stream, ()
        return super().reducer_override(value)


def pack(value: Any) -> bytes:
    """Bytes that `pickle.loads` turns into a copy, closures and lambdas included."""
    _Pickler(buffer := io.BytesIO()).dump(value)
    return buffer.getvalue()


class Pickled:
    """Holds a value that is packed by `pack`, whichever pickler a backend uses.

    joblib's own would hand large arrays over as read-only views of a file.
    """

    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpacked, (pack(self.value),)


def _unpacked(packed: bytes) -> Pickled:
    return Pickled(pickle.loads(packed))

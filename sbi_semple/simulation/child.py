"""The process in which a simulator runs under a timeout, and what it tells its parent."""

import ctypes
import io
import math
import os
import pickle
import sys
import traceback
import warnings
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NoReturn

import cloudpickle
import torch

from sbi_semple.simulation.reach import reachable

PACKAGE = str(Path(__file__).parents[1])
READY, RESULT, DONE, ERROR, WARNING = "ready", "result", "done", "error", "warning"


def progress(error: BaseException) -> list[float]:
    """How far the user's code got before `error`, frame by frame; infinite if it returned."""
    if hasattr(error, "progress_in_child"):
        return error.progress_in_child
    reached, step = list[float](), error.__traceback__
    while step is not None:
        name = step.tb_frame.f_code.co_filename
        if reached or not (name.startswith(PACKAGE) or name.endswith("contextlib.py")):
            reached.append(float(step.tb_lasti))
        step = step.tb_next
    return reached or [math.inf]


def _portable(error: BaseException) -> BaseException:
    try:
        copied = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        copied = RuntimeError(f"{type(error).__name__}: {error}")
    copied.progress_in_child = progress(error)
    copied.add_note("".join(traceback.format_tb(error.__traceback__)))
    return copied


def send(pipe: Connection, kind: str, content: Any = None) -> None:
    pipe.send_bytes(cloudpickle.dumps((kind, content)))


class _Forwarded:
    """A standard stream whose text goes to the parent's, be that a file or a notebook."""

    def __init__(self, name: str, pipe: Connection) -> None:
        self._name, self._pipe, self._original = name, pipe, getattr(sys, name)

    def write(self, text: str) -> int:
        send(self._pipe, self._name, text)
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)


def open_files(simulator: Any) -> list[Any]:
    """The files that a simulator may write to."""
    return [sys.stdout, sys.stderr, *reachable(simulator, (io.IOBase,))]


def flush(files: list[Any]) -> None:
    """Write out Python's and C's buffers, which a fork would double and a kill would lose."""
    for file in files:
        with suppress(Exception):
            file.flush()
    with suppress(Exception):
        ctypes.CDLL(None).fflush(None)


def serve(simulator: Any, pipe: Connection) -> NoReturn:
    """Answer each request `(function, arguments)` with the items that the function yields."""

    def show(message: Any, category: type, file: str, line: int, *_: Any) -> None:
        send(pipe, WARNING, (str(message), category, file, line))

    try:
        os.setpgid(0, 0)  # Programs that a call starts are then stopped with it.
        torch.set_num_threads(1)  # The parent's thread pool does not survive a fork.
        files = open_files(simulator)
        sys.stdout, sys.stderr = _Forwarded("stdout", pipe), _Forwarded("stderr", pipe)
        warnings.showwarning = show  # type: ignore[assignment]
        send(pipe, READY)
        for request in iter(pipe.recv_bytes, b""):
            function, arguments, settings = pickle.loads(request)
            try:
                with settings.numerics():
                    for item in function(simulator, *arguments):
                        flush(files)
                        send(pipe, RESULT, item)
                send(pipe, DONE)
            except BaseException as error:
                flush(files)
                send(pipe, ERROR, _portable(error))
    finally:
        os._exit(0)


def serve_afresh(descriptor: int) -> NoReturn:
    """The same in a new interpreter, which is sent the simulator first."""
    pipe = Connection(descriptor)
    serve(pickle.loads(pipe.recv_bytes()), pipe)

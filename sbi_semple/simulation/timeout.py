"""Calls that can be stopped, because they run in a forked process."""

import math
import os
import pickle
import signal
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from numbers import Real
from pathlib import Path
from typing import Any, NoReturn

import cloudpickle
import torch

from sbi_semple.inputs import Labelled

PACKAGE = str(Path(__file__).parents[1])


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


def _portable(error: Exception) -> Exception:
    try:
        copied = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        copied = RuntimeError(f"{type(error).__name__}: {error}")
    copied.progress_in_child = progress(error)
    copied.add_note("".join(traceback.format_tb(error.__traceback__)))
    return copied


def _serve(calls: Sequence[Callable[[], Labelled]], pipe: Connection) -> NoReturn:
    try:
        os.setpgid(0, 0)  # Programs that a call starts are then stopped with it.
        torch.set_num_threads(1)  # The parent's thread pool does not survive a fork.
        for call in calls:
            try:
                values, names = call()
            except Exception as error:
                pipe.send_bytes(cloudpickle.dumps(_portable(error)))
                break
            pipe.send((values.numpy(), names))
    finally:
        os._exit(0)


def run_with_timeout(
    calls: Sequence[Callable[[], Labelled]], seconds: float
) -> list[Labelled | None]:
    """Each call's result, or None if it took longer than `seconds` or crashed its process."""
    results: list[Labelled | None] = []
    while len(results) < len(calls):  # Each pass settles at least one call.
        reader, writer = Pipe(duplex=False)
        if (child := os.fork()) == 0:
            _serve(calls[len(results) :], writer)
        writer.close()
        try:
            while len(results) < len(calls):
                try:
                    message = reader.recv() if reader.poll(seconds) else None
                except EOFError:
                    message = None
                if isinstance(message, Exception):
                    raise message
                results.append(message and Labelled(torch.from_numpy(message[0]), message[1]))
                if message is None:
                    break
        finally:
            for kill in (os.killpg, os.kill):
                with suppress(ProcessLookupError, PermissionError):
                    kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
            reader.close()
    return results


def check_timeout(seconds: Any) -> float | None:
    """The checked value of `simulation_timeout`."""
    if seconds is None:
        return None
    if (
        isinstance(seconds, bool)
        or not isinstance(seconds, Real)
        or not 0 < float(seconds) < math.inf
    ):
        raise ValueError(
            f"simulation_timeout must be a positive number of seconds, not {seconds!r}."
        )
    if not hasattr(os, "fork"):
        raise ValueError(
            "simulation_timeout needs a system that can fork, such as Linux, macOS or WSL. Here, "
            "stop slow runs inside the simulator and return None."
        )
    return float(seconds)

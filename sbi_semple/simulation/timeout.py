"""Calls that can be stopped, because they run in another process."""

import datetime
import math
import os
import pickle
import signal
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from multiprocessing import Pipe
from numbers import Real
from typing import Any

import psutil

from sbi_semple.kernels import Settings
from sbi_semple.simulation import child
from sbi_semple.simulation.copies import pack

# Until one call has succeeded, a process that is computing may overrun by this many seconds in
# all, since it may be compiling. numba, JAX and Cython need some seconds for a simulator.
MAX_COMPILING_SECONDS = 30.0
# A fork lacks its parent's threads, and a library that waits for them sleeps for good. So a
# first call that uses no processor for this long is tried in a new interpreter.
MAX_IDLE_SECONDS = 5.0
# The time for a new interpreter's imports, on a slow shared disk.
MAX_START_SECONDS = 120.0
POLL_SECONDS = 0.25
# Kills a process group once its input closes, as it does however the parent ends.
WATCHDOG = 'read _; kill -s KILL -- "-$0"'
AFRESH = (
    "import sys; sys.path[:] = sys.argv[2:]; from sbi_semple.simulation.child import serve_afresh; "
    "serve_afresh(int(sys.argv[1]))"
)
STOPPED = "stopped"


class _Process:
    """A child that serves a simulator: a fork, or a new interpreter for a `pickled` one."""

    def __init__(self, simulator: Any, pickled: bytes | None) -> None:
        self.pipe, far = Pipe()
        child.flush(child.open_files(simulator))
        self._interpreter = None
        if pickled is not None:
            command = [sys.executable, "-c", AFRESH, str(far.fileno()), *sys.path]
            self._interpreter = subprocess.Popen(command, pass_fds=[far.fileno()])
            self.pid = self._interpreter.pid
        elif (pid := os.fork()) == 0:
            self.pipe.close()
            child.serve(simulator, far)
        else:
            self.pid = pid
        far.close()
        self._watchdog = subprocess.Popen(
            ["/bin/sh", "-c", WATCHDOG, str(self.pid)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        if pickled is not None:
            with suppress(OSError):
                self.pipe.send_bytes(pickled)

    def _family(self) -> list[psutil.Process]:
        with suppress(psutil.Error):
            own = psutil.Process(self.pid)
            return [own, *own.children(recursive=True)]
        return []

    def work(self) -> tuple[float, int]:
        """The processor's seconds so far, and the number of programs that it has running."""
        seconds, family = 0.0, self._family()
        for member in family:
            with suppress(psutil.Error):
                seconds += sum(member.cpu_times()[:4])
        return seconds, len(family) - 1

    def receive(self, seconds: float) -> tuple[str, Any] | None:
        """The next message other than output, which is passed on; None if none comes in time."""
        deadline = time.monotonic() + seconds
        while self.pipe.poll(max(0.0, deadline - time.monotonic())):
            try:
                kind, content = pickle.loads(self.pipe.recv_bytes())
            except (EOFError, OSError):
                return STOPPED, None
            if kind == child.WARNING:
                warnings.showwarning(content[1](content[0]), *content[1:])
            elif kind in ("stdout", "stderr"):
                getattr(sys, kind).write(content)
            else:
                return kind, content
            if time.monotonic() > deadline + POLL_SECONDS:
                break
        return None

    def close(self) -> None:
        for member in self._family():
            with suppress(psutil.Error):
                member.kill()
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self.pid, signal.SIGKILL)
        self._watchdog.kill()
        self._watchdog.communicate()
        with suppress(ChildProcessError):
            os.waitpid(self.pid, 0) if self._interpreter is None else self._interpreter.wait()
        self.pipe.close()


class Supervisor:
    """A simulator in a process that lives until a call overruns, or until `close`.

    Attributes:
        num_stopped: How many calls overran or crashed.
    """

    def __init__(self, simulator: Any, seconds: float) -> None:
        self.simulator, self.seconds, self.num_stopped = simulator, seconds, 0
        self._process: _Process | None = None
        # Whether any call has succeeded, and any in the present process.
        self._proven = self._warm = False
        # Whether processes are new interpreters; None until a fork has given cause to try one.
        self._afresh: bool | None = None
        self._compiling = MAX_COMPILING_SECONDS

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_process": None, "_warm": False}

    def copy(self) -> "Supervisor":
        """One with a process of its own."""
        copied = Supervisor(self.simulator, self.seconds)
        vars(copied).update(self.__getstate__())
        return copied

    def close(self) -> None:
        process, self._process, self._warm = self._process, None, False
        if process is not None:
            process.close()

    def _started(self) -> _Process | None:
        if self._process is None:
            try:
                pickled = pack(self.simulator) if self._afresh else None
            except Exception:  # It cannot be copied, so only a fork can run it.
                return None
            self._process = _Process(self.simulator, pickled)
            if self._process.receive(MAX_START_SECONDS) != (child.READY, None):
                self.close()
        return self._process

    def _next(self, process: _Process, seconds: float) -> tuple[str, Any]:
        """The outcome of one call. The first of a process also gets time in which to compile."""
        start = active = time.monotonic()
        work, grace = 0.0, 0.0 if self._warm else self._compiling
        while (waited := time.monotonic() - start) < seconds + grace:
            if message := process.receive(min(POLL_SECONDS, seconds + grace - waited)):
                return message
            if self._warm:
                continue
            (now, programs), before = process.work(), work
            work, active = now, time.monotonic() if now > before else active
            idle = time.monotonic() - active
            if idle and time.monotonic() - start > seconds:
                break
            if idle > MAX_IDLE_SECONDS and not (
                programs or self._proven or self._afresh is not None
            ):
                break
        return STOPPED, None

    def _attempt(self, request: bytes, seconds: float) -> tuple[list[Any], bool]:
        """The items until one overruns, and whether that was all of them."""
        if (process := self._started()) is None:
            return [], False
        process.pipe.send_bytes(request)
        if (ready := process.receive(MAX_START_SECONDS)) != (child.RESULT, None):
            self.close()
            raise RuntimeError(f"The process for simulation_timeout did not start: {ready}.")
        items, start = list[Any](), time.monotonic()
        for kind, content in iter(lambda: self._next(process, seconds), (child.DONE, None)):
            if kind == child.ERROR:
                raise content
            took, start = time.monotonic() - start, time.monotonic()
            if kind == STOPPED:
                if not self._proven:
                    self._compiling = max(0.0, self._compiling - max(0.0, took - seconds))
                self.close()
                return items, False
            if not self._proven:  # Later processes will take about as long to compile.
                self._compiling = min(MAX_COMPILING_SECONDS, 2 * took)
            self._proven = self._warm = True
            items.append(content)
        return items, True

    def run(
        self, function: Callable[..., Iterator[Any]], *arguments: Any, calls_worth: int = 1
    ) -> list[Any]:
        """The items of `function(simulator, *arguments)`, up to the first that takes too long.

        The function first yields None, at which the clock starts.
        """
        request = pickle.dumps((function, arguments, Settings.now()))
        seconds = self.seconds * calls_worth
        items, whole = self._attempt(request, seconds)
        if not self._proven and self._afresh is None:
            self._afresh = True
            items, whole = self._attempt(request, seconds)
            self._afresh = self._proven
            if not self._proven and seconds > MAX_IDLE_SECONDS:  # The fork may only have waited.
                items, whole = self._attempt(request, seconds)
        self.num_stopped += not whole
        return items


def check_timeout(seconds: Any) -> float | None:
    """The checked value of `simulation_timeout`; None if there is no limit."""
    if isinstance(seconds, datetime.timedelta):
        seconds = seconds.total_seconds()
    if seconds is None:
        return None
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not seconds > 0:  # type: ignore[operator]
        raise ValueError(
            f"simulation_timeout must be a positive number of seconds, not {seconds!r}."
        )
    if seconds >= math.sqrt(sys.float_info.max):  # type: ignore[operator]
        return None
    if not hasattr(os, "fork"):
        raise ValueError(
            "simulation_timeout needs a system that can fork, such as Linux, macOS or WSL. Here, "
            "stop slow runs inside the simulator and return None."
        )
    return float(seconds)

"""Clocks for the parts of a run that are not the method's work."""

import time
from collections.abc import Callable
from typing import Any

from numba.core import event


class Clock(event.Listener):
    """Adds up the seconds, by default of the CPU, in simulators and in numba's compiler."""

    def __init__(self, now: Callable[[], float] = time.process_time) -> None:
        self.now, self.seconds, self._starts = now, 0.0, list[float]()

    def on_start(self, _: Any = None) -> None:
        self._starts.append(self.now())

    def on_end(self, _: Any = None) -> None:
        start = self._starts.pop()
        if not self._starts:
            self.seconds += self.now() - start

    def timed(self, simulator: Callable[..., Any]) -> Callable[..., Any]:
        """The simulator, with its time counted here."""

        def call(*inputs: Any) -> Any:
            self.on_start()
            try:
                return simulator(*inputs)
            finally:
                self.on_end()

        return call

    def besides(self, work: Callable[[], Any]) -> tuple[float, Any]:
        """The seconds of some work, without simulating, compiling or loading compiled code."""
        start = self.now() - self.seconds
        with event.install_listener("numba:compiler_lock", self):
            result = work()
        return self.now() - self.seconds - start, result

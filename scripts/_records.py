"""Records of runs as lines of JSON, and a clock for the simulator's share of a run."""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import Tensor


def stored(path: Path) -> list[dict[str, Any]]:
    """The records in a file, if it exists."""
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def store(path: Path, record: dict[str, Any]) -> None:
    """Append a record."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        print(json.dumps(record), file=file)


class Timed:
    """A simulator, and the seconds that it has taken, by default of the CPU."""

    def __init__(
        self, simulator: Callable[..., Tensor], clock: Callable[[], float] = time.process_time
    ) -> None:
        self.simulator, self.clock, self.seconds = simulator, clock, 0.0

    def __call__(self, *inputs: Tensor) -> Tensor:
        start = self.clock()
        x = self.simulator(*inputs)
        self.seconds += self.clock() - start
        return x

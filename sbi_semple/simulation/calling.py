"""Calling a simulator in the way that it wants."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from sbi_semple.inputs import Labelled, derive_seed, read_labelled, stack_results
from sbi_semple.simulation.streams import own_generators, own_streams
from sbi_semple.simulation.timeout import run_with_timeout

Simulator = Callable[..., Any]
OUTPUT = "The simulator's output"


class RowsError(ValueError):
    """A simulator did not return one row for each set of parameters."""


@dataclass(frozen=True)
class Convention:
    """How to call a simulator.

    Attributes:
        mode: `"batch"` for `(n, L)`, `"row"` for `(1, L)` or `"vector"` for `(L,)`.
        numpy: Whether it takes arrays, and not tensors.
        timeout: Seconds after which a call is stopped and counts as failed.
    """

    mode: str
    numpy: bool
    timeout: float | None = None

    def run(self, simulator: Simulator, theta: Tensor, seed: int) -> Labelled:
        """Simulate rows of `theta` with the random numbers of `seed`; one result a row."""
        return self.repeat(simulator, theta, [seed])[0]

    def repeat(self, simulator: Simulator, theta: Tensor, seeds: list[int]) -> list[Labelled]:
        """`run` for each seed in turn, on one copy of the simulator."""
        pieces = (theta,) if self.mode == "batch" else theta.split(1)
        generators = own_generators(simulator)

        def call(rows: Tensor) -> Labelled:
            values = rows[0] if self.mode == "vector" else rows
            result = simulator(values.double().numpy().copy() if self.numpy else values.clone())
            x = read_labelled(result, OUTPUT, batch=self.mode != "vector")
            return Labelled(x.values.clone(), x.names)

        def seeded_call(rows: Tensor, seed: int) -> Labelled:
            with own_streams(generators, seed):
                return call(rows)

        results: list[Labelled | None] = []
        if self.timeout is None:
            for seed in seeds:
                with own_streams(generators, seed):
                    results += map(call, pieces)
        else:  # A stopped call takes its streams with it, so each call has its own.
            calls = [
                partial(seeded_call, rows, derive_seed(seed, index))
                for seed in seeds
                for index, rows in enumerate(pieces)
            ]
            results = run_with_timeout(calls, self.timeout)
        runs = [
            results[start : start + len(pieces)] for start in range(0, len(results), len(pieces))
        ]
        return [self._joined(run, len(theta)) for run in runs]

    def _joined(self, run: list[Labelled | None], num_rows: int) -> Labelled:
        results = [result or read_labelled(None, OUTPUT, False) for result in run]
        if self.mode == "batch":
            return _with_rows(results[0], num_rows)
        if self.mode == "row":
            results = [Labelled(_with_rows(x, 1).values[0], x.names) for x in results]
        return stack_results(results, OUTPUT)


def _with_rows(x: Labelled, num_rows: int) -> Labelled:
    if x.values.ndim == 0 and x.values.isnan():
        return Labelled(x.values.repeat(num_rows))
    if x.values.shape[:1] != (num_rows,) or (x.names and x.values.ndim < 2):
        raise RowsError(
            f"The simulator turned {num_rows} parameter set(s) into shape {tuple(x.values.shape)}. "
            "Return one row per set, or pass batched=False if it takes one set at a time."
        )
    return x
